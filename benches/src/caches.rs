//! Caches for the functions under test. None uses the default cache, which reads the environment.

use cachekit::{Cache, CacheBuilder};
use cachekit_testbed::{PATIENCE, wait_until};

pub fn register(name: &str, builder: CacheBuilder) -> Cache {
    let cache = builder.build().expect("the settings are valid");
    cachekit::register(name, cache.clone()).expect("the name is free");
    cache
}

/// A cache on the Redis at `url`, once it hears other processes.
pub fn connect(name: &str, url: &str) -> Cache {
    // Shorter, and a pause of the machine would turn a measured hit into a miss.
    let cache = register(name, Cache::builder().redis(url).min_timeout("1s"));
    wait_until("the subscription", PATIENCE, || cache.health().subscribed);
    cache
}

/// A cache that `entries` bounds, and never its memory.
pub fn of_entries(entries: usize) -> CacheBuilder {
    Cache::builder().memory("1GiB").max_entries(entries as _)
}
