//! A miss and its store, in memory: a new key and an empty body.

use std::{convert::Infallible, time::Instant};

use cached::macros::cached;
use cachekit::cache;

use crate::{
    caches,
    calls::{Contestant, await_each, bodies_during, body, call_each},
    peers,
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
};

const ROUNDS: usize = 31;
const CALLS: usize = 2_000;
/// Stored before the timing begins.
const WARM: usize = 20_000;
const OFFERED: usize = WARM + ROUNDS * CALLS;

struct Field {
    name: &'static str,
    capacity: usize,
    /// cachekit, async and sync; oxcache on moka and on DashMap; `#[cached]`.
    contestants: [Contestant; 5],
}

/// Each of the four names is that of a new cache.
macro_rules! field {
    ($name:literal, $capacity:tt, $awaited:tt, $blocking:tt, $moka:tt, $dashmap:tt) => {{
        #[cache(cache = $awaited, ttl = 3600)]
        async fn awaited(key: u64) -> u64 {
            body(key)
        }

        #[cache(cache = $blocking, ttl = 3600)]
        fn blocking(key: u64) -> u64 {
            body(key)
        }

        #[oxcache::cached(service = $moka, ttl = 3600, key = "{key}")]
        async fn ox_moka(key: u64) -> Result<u64, Infallible> {
            Ok(body(key))
        }

        #[oxcache::cached(service = $dashmap, ttl = 3600, key = "{key}")]
        async fn ox_dashmap(key: u64) -> Result<u64, Infallible> {
            Ok(body(key))
        }

        #[cached(max_size = $capacity, ttl_secs = 3600)]
        async fn locked(key: u64) -> u64 {
            body(key)
        }

        for name in [$awaited, $blocking] {
            caches::register(name, caches::of_entries($capacity));
        }
        peers::register_oxcache($moka, $dashmap, $capacity);
        Field {
            name: $name,
            capacity: $capacity,
            contestants: [
                |keys| await_each(keys, awaited),
                |keys| call_each(keys, blocking),
                |keys| await_each(keys, async |key| ox_moka(key).await.unwrap()),
                |keys| await_each(keys, async |key| ox_dashmap(key).await.unwrap()),
                |keys| await_each(keys, locked),
            ],
        }
    }};
}

pub fn run() {
    let fields = [
        field!("with room", 100_000, "room", "room-sync", "room-moka", "room-dashmap"),
        field!("full", 10_000, "full", "full-sync", "full-moka", "full-dashmap"),
    ];
    let table = Table::new(
        "A miss in memory",
        [
            "Cache",
            "cachekit",
            "cachekit, sync",
            "`#[cached]`",
            "oxcache on moka",
            "oxcache on DashMap",
            "Ratio to oxcache on moka",
            "Target: ≤ 1",
            "Ratio to oxcache on DashMap",
            "Target: ≤ 1",
        ],
    );
    let keys: Vec<u64> = (0..OFFERED as u64).collect();
    for field in fields {
        let [mut a, mut b, mut c, mut d, mut e] = field.contestants.map(|it| sampler(it, &keys));
        let [ours, sync, moka, dashmap, locked] =
            medians(ROUNDS, [&mut a, &mut b, &mut c, &mut d, &mut e]);
        field.contestants.into_iter().for_each(|it| check_stored(it, &keys, field.capacity));
        table.row([
            field.name,
            &time(ours),
            &time(sync),
            &time(locked),
            &time(moka),
            &time(dashmap),
            &ratio(ours / moka),
            verdict(ours <= moka),
            &ratio(ours / dashmap),
            verdict(ours <= dashmap),
        ]);
    }
}

fn sampler(contestant: Contestant, keys: &[u64]) -> impl FnMut() -> f64 {
    contestant(&keys[..WARM]);
    let mut batches = keys[WARM..].chunks(CALLS);
    move || {
        let keys = batches.next().expect("each round has its keys");
        let start = Instant::now();
        assert_eq!(bodies_during(|| contestant(keys)), CALLS, "a new key was a hit");
        nanos_each(start, CALLS)
    }
}

/// With room, every result was stored. Without, the cache kept near its size.
fn check_stored(contestant: Contestant, keys: &[u64], capacity: usize) {
    let newest_first: Vec<u64> = keys.iter().rev().copied().collect();
    let kept = keys.len() - bodies_during(|| contestant(&newest_first));
    if capacity >= keys.len() {
        assert_eq!(kept, keys.len(), "a miss did not store its result");
    } else {
        assert!(kept <= 2 * capacity, "a cache of {capacity} entries kept {kept}");
    }
}
