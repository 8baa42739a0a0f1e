//! The settings that decide which copies this process keeps.

use std::time::Duration;

use super::CacheBuilder;
use crate::{settings::Eviction, units::IntoDuration};

/// Which copies this process keeps.
impl CacheBuilder {
    /// The most entries that this process holds, for all functions and namespaces together.
    /// [`memory`](Self::memory) limits them as well. None by default.
    ///
    /// ```
    /// # use cachekit::{Cache, Eviction};
    /// let cache = Cache::builder().max_entries(10_000).eviction(Eviction::Lru).build()?;
    /// # Ok::<(), cachekit::Error>(())
    /// ```
    pub fn max_entries(self, entries: usize) -> Self {
        let checked = if entries > 0 { Ok(entries) } else { Err("must be at least 1".to_owned()) };
        self.set("max_entries", checked, |builder, it| {
            builder.settings.retention.max_entries = Some(it)
        })
    }

    /// Which entry leaves memory when that is full. The adaptive policy by default.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.settings.retention.eviction = eviction;
        self
    }

    /// Drops a copy in this process that has not been read for this long. Reads never extend the
    /// TTL, and lower tiers keep their copies. `"forever"` by default.
    pub fn time_to_idle(self, idle: impl IntoDuration) -> Self {
        let checked = idle.into_duration().and_then(|idle| match idle {
            Duration::ZERO => Err("must be longer than zero".to_owned()),
            Duration::MAX => Ok(None),
            idle => Ok(Some(idle)),
        });
        self.set("time_to_idle", checked, |builder, it| {
            builder.settings.retention.time_to_idle = it
        })
    }
}
