//! The handle. Each of its jobs has a file beside this one.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use cachekit_backends::{Backend, Error};

use crate::{
    cache::Cache,
    engine::store::Store,
    remote::{link::Link, tier::Remote},
    source::store::Source,
};

const LONGEST_CLOSE: Duration = Duration::from_secs(2);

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
        cache
            .store
            .obstacle(true)
            .or_else(|| cache.store.settings.bad_redis_url.clone())
            .map_or(Ok(()), Err)?;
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

    /// Drops this handle, and blocks until the cache has closed its stores, for 2 s at most. A cache does
    /// that in the background once its last handle is gone, and a process that exits sooner leaves
    /// files to be recovered by whoever opens them next.
    pub fn close(self) {
        let stores: Vec<_> = self.stores().map(|(store, _)| store.clone()).collect();
        drop(self);
        let give_up = Instant::now() + LONGEST_CLOSE;
        while stores.iter().any(|store| Arc::strong_count(store) > 1) && Instant::now() < give_up {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Each shared tier and then the source of truth, and whether it is that.
    pub(super) fn stores(&self) -> impl Iterator<Item = (&Arc<dyn Backend>, bool)> {
        let tiers = self.tiers().iter().map(|tier| (&tier.backend, false));
        tiers.chain(self.source().map(|source| (source.backend(), true)))
    }

    /// The shared tiers, from the top.
    pub(super) fn tiers(&self) -> &[Arc<Link>] {
        self.l2().map_or(&[], |remote| match &remote.tiers[..] {
            [] => std::slice::from_ref(&remote.link),
            several => several,
        })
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
        self.tiers().last()
    }
}
