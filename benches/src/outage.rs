//! What a miss costs while Redis is down.

use std::{hint::black_box, time::Instant};

use cachekit::{BreakerState, Cache, cache};
use cachekit_testbed::{PATIENCE, Redis, wait_until};

use crate::{
    caches,
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
};

const ROUNDS: usize = 41;
const CALLS: usize = 2000;

#[cache(cache = "cut-off", ttl = 3600)]
fn cut_off(key: u64) -> u64 {
    !key
}

#[cache(cache = "no-l2", ttl = 3600)]
fn no_l2(key: u64) -> u64 {
    !key
}

pub fn run() {
    let redis = Redis::start();
    let cache = caches::connect("cut-off", &redis.url());
    caches::register("no-l2", Cache::builder());
    redis.stop();
    let is_open = || cache.health().breaker != BreakerState::Closed;
    wait_until("an open breaker", PATIENCE, || {
        cut_off(fastrand::u64(1 << 32..));
        is_open()
    });

    let before = cut_off_cache().stats();
    let [down, alone] = medians(ROUNDS, [&mut sampler(cut_off), &mut sampler(no_l2)]);
    let (after, calls) = (cut_off_cache().stats(), (ROUNDS * CALLS) as u64);
    assert!(is_open() && after.faults - before.faults == calls, "a call did not meet the breaker");
    assert_eq!([after.misses - before.misses, no_l2_cache().stats().misses], [calls; 2]);

    let share = down / alone;
    Table::new("A miss during an outage", ["Breaker open", "No L2", "Ratio", "Target: ≤ 2"]).row([
        &time(down),
        &time(alone),
        &ratio(share),
        verdict(share <= 2.0),
    ]);
}

/// Every call has a new key.
fn sampler(function: fn(u64) -> u64) -> impl FnMut() -> f64 {
    let mut keys = 0..;
    move || {
        let start = Instant::now();
        keys.by_ref().take(CALLS).for_each(|key| assert_eq!(function(black_box(key)), !key));
        nanos_each(start, CALLS)
    }
}
