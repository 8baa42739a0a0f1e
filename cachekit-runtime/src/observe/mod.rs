//! Watching a cache: what is measured off the hit path, the snapshot of it all, and its exports.

pub(crate) mod collect;
pub(crate) mod errors;
pub(crate) mod export;
pub(crate) mod histogram;
pub(crate) mod meter;
pub(crate) mod occupancy;
pub(crate) mod snapshot;
pub(crate) mod watch;
