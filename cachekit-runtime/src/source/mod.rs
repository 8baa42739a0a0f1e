//! The source of truth: a store that holds state, with the cache's tiers in front of it.

mod clearing;
mod deferred;
pub(crate) mod lease;
pub(crate) mod queue;
pub(crate) mod records;
pub(crate) mod store;
pub(crate) mod unwritten;
pub(crate) mod writer;
pub(crate) mod writes;
