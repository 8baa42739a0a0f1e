//! A hundred ids from Redis: in one call, and in a hundred.

use std::{collections::HashMap, time::Instant};

use cachekit::cache;
use cachekit_testbed::Redis;

use crate::{
    caches,
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
};

const ROUNDS: usize = 101;
const IDS: u64 = 100;

#[cache(cache = "batch", l1 = false, ttl = 3600, batch)]
fn names(ids: &[u64]) -> HashMap<u64, String> {
    ids.iter().map(|&id| (id, format!("user number {id}"))).collect()
}

#[cache(cache = "batch", l1 = false, ttl = 3600)]
fn name(id: u64) -> String {
    format!("user number {id}")
}

pub fn run() {
    let redis = Redis::start();
    caches::connect("batch", &redis.url());
    let ids: Vec<u64> = (0..IDS).collect();
    let timed = |fetch: &dyn Fn() -> HashMap<u64, String>| {
        let start = Instant::now();
        assert_eq!(fetch().len(), ids.len());
        nanos_each(start, 1)
    };
    let mut together = || timed(&|| names(&ids));
    let mut singly = || timed(&|| ids.iter().map(|&id| (id, name(id))).collect());
    let _filled = (together(), singly());
    let [together, singly] = medians(ROUNDS, [&mut together, &mut singly]);
    assert_eq!([names_cache().stats().misses, name_cache().stats().misses], [IDS; 2]);

    let gain = singly / together;
    Table::new(
        "100 ids from Redis",
        ["One batch call", "100 single calls", "Times faster", "Target: ≥ 10"],
    )
    .row([&time(together), &time(singly), &ratio(gain), verdict(gain >= 10.0)]);
}
