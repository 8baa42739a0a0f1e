//! Setting up the other libraries, and the floors.

use std::{sync::Arc, time::Duration};

use cachekit_rs::{CacheKit, CacheKitBuilder, backend::redis::RedisBackend};
use oxcache::backend::DashMapMemoryBackend;

use crate::calls::block_on;

/// What every attribute writes as `3600`.
pub const TTL: Duration = Duration::from_secs(3600);

/// Registers two services: `moka` on oxcache's default store, and `dashmap` on its other one. The
/// TTL is the attribute's.
pub fn register_oxcache(moka: &str, dashmap: &str, capacity: usize) {
    let store = DashMapMemoryBackend::builder().capacity(capacity).build();
    for (service, builder) in [
        (moka, oxcache::Cache::builder().capacity(capacity as u64)),
        (dashmap, oxcache::Cache::builder().backend_arc(Arc::new(store))),
    ] {
        let cache: oxcache::BytesCache = builder.build_sync().expect("the settings are valid");
        block_on(cache.register_for_macro(service)).expect("the service has a name");
    }
}

/// cachekit-rs always has a backend. The connection lives on the runtime that runs this.
pub async fn cachekit_rs(url: &str) -> CacheKitBuilder {
    let backend = RedisBackend::builder().url(url).build().expect("the URL is valid");
    drop(backend.connect().await.expect("Redis is up"));
    // As in its `minimal` preset: checking for a refresh would slow its hits.
    CacheKit::builder().backend(Arc::new(backend)).swr_enabled(false)
}

pub fn moka(capacity: usize) -> moka::sync::Cache<u64, u64> {
    moka::sync::Cache::builder().max_capacity(capacity as u64).time_to_live(TTL).build()
}

/// quick_cache has no TTL, so each value carries its deadline on the coarse clock.
pub struct Quick(quick_cache::sync::Cache<u64, (u64, u64)>);

impl Quick {
    pub fn new(capacity: usize) -> Self {
        Self(quick_cache::sync::Cache::new(capacity))
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<u64> {
        self.0.get(&key).filter(|&(_, deadline)| seconds() < deadline).map(|(value, _)| value)
    }

    pub fn insert(&self, key: u64, value: u64) -> u64 {
        self.0.insert(key, (value, seconds() + TTL.as_secs()));
        value
    }
}

#[cfg(target_os = "linux")]
#[inline]
fn seconds() -> u64 {
    rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse).tv_sec.cast_unsigned()
}

#[cfg(not(target_os = "linux"))]
fn seconds() -> u64 {
    std::time::UNIX_EPOCH.elapsed().expect("the clock is set").as_secs()
}
