//! A snapshot in the forms that people and programs read.
//!
//! The functions are `#[inline]`, so that only programs that export compile them.

mod json;
mod prometheus;
#[cfg(feature = "metrics")]
pub(crate) mod recorder;
mod series;
mod table;
