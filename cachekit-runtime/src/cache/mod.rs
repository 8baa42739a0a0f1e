//! What a program holds of a cache.

pub(crate) mod blocking;
mod handle;
pub(crate) mod health;

pub use self::handle::Cache;
