//! This process as a program that caches, for the command to act on. Each function returns the
//! `offer` of the call that computed it, which shows whether a later call was a hit.

use cachekit::{
    Cache, CacheBuilder, cache,
    testing::{Scope, ScopeGuard},
};
use cachekit_testbed::{PATIENCE, wait_until};

pub const KEY: &str = "0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f0f";

#[cache(
    name = "app::user",
    version = 2,
    namespace = "users",
    ttl = "10h",
    tags("user:{id}"),
    skip(offer)
)]
pub fn user(id: u64, offer: &str) -> String {
    offer.to_owned()
}

#[cache::secure(
    name = "app::pin",
    namespace = "users",
    ttl = "forever",
    tags("user:{id}"),
    skip(offer)
)]
pub fn pin(id: u64, offer: &str) -> String {
    offer.to_owned()
}

#[cache(interop = "greet", namespace = "users", ttl = "10h", skip(offer))]
pub fn greet(id: u64, offer: &str) -> String {
    offer.to_owned()
}

pub type Function = fn(u64, &str) -> String;

pub const FUNCTIONS: [Function; 3] = [user, pin, greet];

/// No deadline runs out, however loaded the machine is.
pub fn patient() -> CacheBuilder {
    Cache::builder().timeout(PATIENCE).min_timeout(PATIENCE).lease("1h").ttl("10h").master_key(KEY)
}

/// Makes this thread's functions use the cache, once it hears of changes.
pub fn start(builder: CacheBuilder) -> (Cache, ScopeGuard) {
    let cache = builder.build().unwrap();
    wait_until("it is subscribed", PATIENCE, || cache.health().subscribed);
    (cache.clone(), Scope::with(cache).enter())
}

/// Waits until the entry of `id` is gone from this process too, and `offer` has taken its place.
#[track_caller]
pub fn becomes(function: Function, id: u64, offer: &str) {
    wait_until("it is computed again", PATIENCE, || function(id, offer) == offer);
}
