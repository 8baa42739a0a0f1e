//! The lifetime of a value in a namespace.

use std::time::Duration;

/// How long a value lasts. A [`Duration`] converts into one.
///
/// ```
/// # use cachekit::{Cache, Ttl};
/// let settings = Cache::builder().build()?.blocking().namespace("settings");
/// settings.with_ttl(Ttl::Never).set("theme", "dark")?;
/// assert_eq!(settings.ttl("theme")?, Some(Ttl::Never));
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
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
