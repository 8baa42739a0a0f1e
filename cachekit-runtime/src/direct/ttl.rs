//! The lifetime of a value in a namespace.

use std::time::Duration;

/// How long a value lasts. A [`Duration`] converts into one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ttl {
    /// The namespace's own default if it has one. Otherwise the cache's TTL or, with a source of
    /// truth, no expiry.
    #[default]
    Default,
    /// It does not expire.
    Never,
    /// It expires after this long. Zero stores nothing, and removes the older value.
    For(Duration),
}

impl From<Duration> for Ttl {
    fn from(duration: Duration) -> Self {
        Self::For(duration)
    }
}
