//! What statistics add to a hit. In memory, `minimal` differs from the default in nothing else.

use cachekit::{Cache, cache};

use crate::{
    caches,
    calls::call_each,
    hits::{orders, sampler},
    report::{Table, count, ratio, time, verdict},
    rounds::medians,
};

const ROUNDS: usize = 41;
const KEYS: usize = 1000;

#[cache(cache = "counted", ttl = 3600)]
#[inline(never)]
fn counted(key: u64) -> u64 {
    !key
}

#[cache::minimal(cache = "counted", ttl = 3600)]
#[inline(never)]
fn uncounted(key: u64) -> u64 {
    !key
}

pub fn run() {
    caches::register("counted", Cache::builder());
    let table =
        Table::new("Statistics in a hit", ["Threads", "With", "Without", "Ratio", "Target: ≤ 1.1"]);
    for threads in [1, 2] {
        let orders = orders(KEYS, threads);
        let mut with = sampler(|keys| call_each(keys, counted), &orders);
        let [with, without] =
            medians(ROUNDS, [&mut with, &mut sampler(|keys| call_each(keys, uncounted), &orders)]);
        let share = with / without;
        table.row([
            &count(threads),
            &time(with),
            &time(without),
            &ratio(share),
            verdict(share <= 1.1),
        ]);
    }
    assert_eq!(counted_cache().stats().misses, KEYS as u64, "a body ran during the hits");
}
