//! Taking snapshots of the registered caches.

pub(crate) mod collect;
#[cfg(feature = "metrics")]
pub(crate) mod feed;
