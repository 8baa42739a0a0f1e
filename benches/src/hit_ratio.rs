//! How many calls are hits when the cache holds a tenth of the keys, beside moka alone.

use cachekit::cache;

use crate::{
    caches,
    calls::{Contestant, bodies_during, body, call_each, shuffled},
    peers,
    report::{Table, count, verdict},
};

const KEYS: usize = 20_000;
const ENTRIES: usize = KEYS / 10;
const CALLS: usize = 200_000;
/// The first calls fill the cache, and do not count.
const WARM: usize = 40_000;
const ZIPF_EXPONENT: f64 = 0.99;
/// Of each period's calls, the last ones are a scan.
const SCAN_PERIOD: usize = 10 * ENTRIES;
const SCAN_LENGTH: usize = 2 * ENTRIES;

/// A function with a `capacity`, alone in a new cache.
macro_rules! function {
    ($cache:tt, $capacity:tt) => {{
        #[cache(cache = $cache, capacity = $capacity, ttl = 3600)]
        fn ours(key: u64) -> u64 {
            body(key)
        }

        caches::register($cache, caches::of_entries(ENTRIES));
        ($capacity, (|keys| call_each(keys, ours)) as Contestant)
    }};
}

pub fn run() {
    let workloads = [
        ("Zipf", zipf(), [function!("zipf", 2_000), function!("zipf-small", 200)]),
        ("scan", scans(), [function!("scan", 2_000), function!("scan-small", 200)]),
        ("loop", looped(), [function!("loop", 2_000), function!("loop-small", 200)]),
    ];
    let table = Table::new(
        "Hit ratio",
        ["Workload", "`capacity`", "cachekit", "moka", "Points behind moka", "Target: ≤ 1"],
    );
    for (workload, keys, functions) in workloads {
        let moka = moka_percent(&keys);
        for (capacity, function) in functions {
            let ours = percent_hits(&keys, function);
            check_size(function, capacity);
            table.row([
                workload,
                &count(capacity),
                &format!("{ours:.1}%"),
                &format!("{moka:.1}%"),
                &format!("{:.1}", moka - ours),
                verdict(moka - ours <= 1.0),
            ]);
        }
    }
}

fn percent_hits(keys: &[u64], call: impl Fn(&[u64])) -> f64 {
    let (warm, counted) = keys.split_at(WARM);
    call(warm);
    100.0 * (1.0 - bodies_during(|| call(counted)) as f64 / counted.len() as f64)
}

/// moka's policy sees each call before the next one, so it never holds more than its capacity.
fn moka_percent(keys: &[u64]) -> f64 {
    let moka = peers::moka(ENTRIES);
    let get = |key| {
        let value = moka.get(&key).unwrap_or_else(|| {
            moka.insert(key, body(key));
            !key
        });
        moka.run_pending_tasks();
        value
    };
    let percent = percent_hits(keys, |keys| call_each(keys, get));
    assert_eq!(moka.entry_count(), ENTRIES as u64, "moka is not full");
    percent
}

/// A pass over every key hits only what the cache held before it.
fn check_size(function: Contestant, capacity: usize) {
    let all: Vec<u64> = (0..KEYS as u64).collect();
    let kept = KEYS - bodies_during(|| function(&all));
    // L1 evicts in batches, so it can be a little over.
    assert!(kept <= (ENTRIES + capacity) * 11 / 10, "a cache of {ENTRIES} entries kept {kept}");
}

/// Popularity does not follow the order of the keys, so a scan meets popular keys evenly.
fn zipf() -> Vec<u64> {
    let by_rank = shuffled(KEYS, KEYS, 1);
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        total
    };
    let sums: Vec<f64> = (1..=KEYS).map(add).collect();
    let mut random = fastrand::Rng::with_seed(2);
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[sums.partition_point(|&sum| sum < point)]
    };
    (0..CALLS).map(draw).collect()
}

/// Each scan goes on where the last one stopped.
fn scans() -> Vec<u64> {
    let mut keys = zipf();
    let scanning = keys.chunks_mut(SCAN_PERIOD).flat_map(|it| &mut it[SCAN_PERIOD - SCAN_LENGTH..]);
    scanning.zip(looped()).for_each(|(key, next)| *key = next);
    keys
}

fn looped() -> Vec<u64> {
    (0..KEYS as u64).cycle().take(CALLS).collect()
}
