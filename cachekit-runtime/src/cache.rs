//! The public handle on a cache.

use std::{any::Any, collections::HashMap, fmt, sync::Arc};

use cachekit_backends::Error;
use parking_lot::Mutex;

use crate::{builder::CacheBuilder, engine::store::Store, executor::block_on, health::Health};

/// The functions that have used a cache, by stamp. Several may answer to one, each with its origin.
pub(crate) type Functions = HashMap<String, Vec<(u64, Arc<dyn Any + Send + Sync>)>>;

/// Memory, an optional shared tier, and the settings of both. Clones are the same cache.
///
/// Functions find theirs by name: see [`register`](crate::register) and
/// [`default_cache`](crate::default_cache).
///
/// # When an invalidation fails
///
/// The invalidating methods always take effect in this process. An error from L2 means that other
/// processes have not been told yet: the invalidation is queued, and replayed when L2 is back.
///
/// ```
/// # use cachekit::{Cache, cache};
/// #[cache(cache = "prices", tags("product:{id}"))]
/// fn price(id: u64) -> u32 { 499 }
///
/// let prices = Cache::builder().memory("16MiB").build()?;
/// cachekit::register("prices", prices.clone())?;
/// price(7);
/// prices.blocking().invalidate_tag("product:7")?;
/// assert_eq!(price_entry(7).peek()?, None);
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone)]
pub struct Cache {
    pub(crate) store: Arc<Store>,
    pub(crate) functions: Arc<Mutex<Functions>>,
}

impl CacheBuilder {
    /// Checks the settings and makes the cache. It does not wait for the network: L2 is connected to
    /// in the background.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config), naming the first wrong setting.
    pub fn build(self) -> Result<Cache, Error> {
        self.build_store().map(Cache::on)
    }
}

impl Cache {
    /// The settings for a new cache: in memory only, until it is given an L2.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::new()
    }

    pub(crate) fn on(store: Store) -> Self {
        Self { store: Arc::new(store), functions: Arc::default() }
    }

    /// Invalidates every entry that has `tag`, in any function and process, in constant time.
    ///
    /// # Errors
    ///
    /// If `tag` is longer than 1 KiB, or [L2 was not reached](Self#when-an-invalidation-fails).
    pub async fn invalidate_tag(&self, tag: impl AsRef<str>) -> Result<(), Error> {
        self.store.invalidate_tag(tag.as_ref()).await
    }

    /// Invalidates every entry in `namespace`, in any process, in constant time.
    ///
    /// # Errors
    ///
    /// If `namespace` is longer than 1 KiB, or [L2 was not reached](Self#when-an-invalidation-fails).
    pub async fn clear_namespace(&self, namespace: impl AsRef<str>) -> Result<(), Error> {
        self.store.clear_namespace(namespace.as_ref()).await
    }

    /// Invalidates every entry under this cache's key prefix, in any process, in constant time.
    ///
    /// # Errors
    ///
    /// If [L2 was not reached](Self#when-an-invalidation-fails).
    pub async fn clear(&self) -> Result<(), Error> {
        self.store.clear().await
    }

    /// What the cache knows of its own state. It does no I/O.
    pub fn health(&self) -> Health {
        let mut health = self.store.remote.as_deref().map(Health::of).unwrap_or_default();
        health
            .problems
            .extend(self.store.broken.iter().map(|cause| format!("the cache is off: {cause}")));
        health
    }

    /// The same cache, with methods that block instead of being awaited.
    pub fn blocking(&self) -> BlockingCache {
        BlockingCache(self.clone())
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_l2 = self.store.remote.is_some();
        f.debug_struct("Cache")
            .field("settings", &self.store.settings)
            .field("has_l2", &has_l2)
            .finish()
    }
}

/// A [`Cache`] for code that is not async. It works on any thread, inside a runtime or not.
#[derive(Clone, Debug)]
pub struct BlockingCache(Cache);

impl BlockingCache {
    /// See [`Cache::invalidate_tag`].
    pub fn invalidate_tag(&self, tag: impl AsRef<str>) -> Result<(), Error> {
        block_on(self.0.invalidate_tag(tag))
    }

    /// See [`Cache::clear_namespace`].
    pub fn clear_namespace(&self, namespace: impl AsRef<str>) -> Result<(), Error> {
        block_on(self.0.clear_namespace(namespace))
    }

    /// See [`Cache::clear`].
    pub fn clear(&self) -> Result<(), Error> {
        block_on(self.0.clear())
    }
}
