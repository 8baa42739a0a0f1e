//! The handle. Each of its jobs has a file beside this one.

use std::{sync::Arc, time::Duration};

use cachekit_backends::Error;

use crate::{
    cache::Cache,
    engine::store::Store,
    remote::{link::Link, tier::Remote},
    source::store::Source,
};

/// A view of what a [`Cache`] has stored outside this process. Clones are cheap.
///
/// Its futures run on any executor. They fail if a store that they need does.
#[derive(Clone, Debug)]
pub struct Inspector {
    pub(super) cache: Cache,
}

impl Inspector {
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if `cache` has no shared tier and no source of truth.
    pub fn new(cache: &Cache) -> Result<Self, Error> {
        cache.store.broken.clone().map_or(Ok(()), Err)?;
        if !cache.store.has_l2() && cache.spaces.source.is_none() {
            return Err(Error::config(
                "cache",
                "it has no shared tier or source of truth to look into",
            ));
        }
        Ok(Self { cache: cache.clone() })
    }

    /// Whether the keys of namespaces are records in a source of truth.
    pub fn has_source(&self) -> bool {
        self.source().is_some()
    }

    /// Whether the cache has a master key, without which it reaches no `secure` entry by its tag.
    pub fn has_master_key(&self) -> bool {
        !self.store().settings.master_keys.is_empty()
    }

    pub(super) fn store(&self) -> &Store {
        &self.cache.store
    }

    pub(super) fn source(&self) -> Option<&Source> {
        self.cache.spaces.source.as_deref()
    }

    pub(super) fn l2(&self) -> Option<&Arc<Remote>> {
        self.store().remote.as_ref().filter(|remote| remote.holds_entries)
    }

    /// For what takes several round trips, and perhaps a new connection.
    pub(super) fn patience(&self) -> Duration {
        self.store().settings.timing.timeout.max(Duration::from_secs(10))
    }

    /// It has every entry, and reading it fills no tier above.
    pub(super) fn last_tier(&self) -> Option<&Arc<Link>> {
        self.l2().map(|remote| remote.tiers.last().unwrap_or(&remote.link))
    }
}
