//! A hit on `fn(u64) -> u64`, beside the two macros of `cached` and two bare caches.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Instant,
};

use cached::macros::{cached, concurrent_cached};
use cachekit::{Cache, Stats, cache};

use crate::{
    allocations, caches,
    calls::{Contestant, await_each, body, call_each, only_hits, shuffled},
    peers::{self, Quick},
    report::{Table, count, ratio, time, verdict},
    rounds::medians,
};

const ROUNDS: usize = 15;
/// For each thread, in each sample.
const CALLS: usize = 100_000;

struct Field {
    style: &'static str,
    keys: usize,
    cache: &'static str,
    stats: fn() -> Stats,
    /// `#[cache]`, `#[cached]`, `#[concurrent_cached]`, moka and quick_cache.
    contestants: [Contestant; 5],
}

/// The capacity is twice the keys, because `concurrent_cached` divides it among its shards.
macro_rules! field {
    ($style:literal, $each:ident, $cache:literal, $keys:literal, $capacity:literal $(, $async:tt)?) => {{
        // Never inlined: a program calls a function from many places, not from one tight loop.
        #[cache(cache = $cache, capacity = $capacity, ttl = 3600)]
        #[inline(never)]
        $($async)? fn ours(key: u64) -> u64 {
            body(key)
        }

        #[cached(max_size = $capacity, ttl_secs = 3600)]
        #[inline(never)]
        $($async)? fn locked(key: u64) -> u64 {
            body(key)
        }

        #[concurrent_cached(max_size = $capacity, ttl_secs = 3600)]
        #[inline(never)]
        $($async)? fn sharded(key: u64) -> u64 {
            body(key)
        }

        #[inline(never)]
        $($async)? fn moka(key: u64) -> u64 {
            static CACHE: LazyLock<moka::sync::Cache<u64, u64>> =
                LazyLock::new(|| peers::moka($capacity));
            CACHE.get(&key).unwrap_or_else(|| CACHE.get_with(key, || body(key)))
        }

        #[inline(never)]
        $($async)? fn quick(key: u64) -> u64 {
            static CACHE: LazyLock<Quick> = LazyLock::new(|| Quick::new($capacity));
            CACHE.get(key).unwrap_or_else(|| CACHE.insert(key, body(key)))
        }

        Field {
            style: $style,
            keys: $keys,
            cache: $cache,
            stats: || ours_cache().stats(),
            contestants: [
                |keys| $each(keys, ours),
                |keys| $each(keys, locked),
                |keys| $each(keys, sharded),
                |keys| $each(keys, moka),
                |keys| $each(keys, quick),
            ],
        }
    }};
}

pub fn run() {
    let fields = [
        field!("sync", call_each, "few", 1_000, 2_000),
        field!("sync", call_each, "many", 100_000, 200_000),
        field!("async", await_each, "few-async", 1_000, 2_000, async),
        field!("async", await_each, "many-async", 100_000, 200_000, async),
    ];
    for field in &fields {
        caches::register(field.cache, Cache::builder());
        let keys: Vec<u64> = (0..field.keys as u64).collect();
        field.contestants.iter().for_each(|fill| fill(&keys));
    }
    only_hits(|| {
        report_times(&fields);
        report_hot_key(fields.iter().filter(|field| field.keys == 1_000));
        report_allocations(&fields);
    });
    for field in &fields {
        let stats = (field.stats)();
        assert!(stats.hits > 0 && stats.misses == field.keys as u64, "statistics are off: {stats}");
    }
}

fn report_times(fields: &[Field]) {
    let table = Table::new(
        "A hit in memory",
        [
            "Function",
            "Keys",
            "Threads",
            "cachekit",
            "`#[cached]`",
            "`#[concurrent_cached]`",
            "moka",
            "quick_cache",
            "Ratio to the faster `cached`",
            "Target: ≤ 0.6",
        ],
    );
    for (field, threads) in fields.iter().flat_map(|field| [(field, 1), (field, 2)]) {
        let orders = orders(field.keys, threads);
        let [mut a, mut b, mut c, mut d, mut e] = field.contestants.map(|it| sampler(it, &orders));
        let [ours, locked, sharded, moka, quick] =
            medians(ROUNDS, [&mut a, &mut b, &mut c, &mut d, &mut e]);
        let share = ours / locked.min(sharded);
        table.row([
            field.style,
            &count(field.keys),
            &count(threads),
            &time(ours),
            &time(locked),
            &time(sharded),
            &time(moka),
            &time(quick),
            &ratio(share),
            verdict(share <= 0.6),
        ]);
    }
}

fn report_hot_key<'a>(fields: impl Iterator<Item = &'a Field>) {
    let table = Table::new(
        "One hot key, two threads over one",
        ["Function", "`#[cached]`", "`#[concurrent_cached]`", "cachekit", "Target: ≥ 1.8"],
    );
    let (one, two) = (orders(1, 1), orders(1, 2));
    for field in fields {
        let [ours, locked, sharded, ..] = field.contestants;
        let [ours, locked, sharded] = [ours, locked, sharded].map(|it| {
            let [alone, paired] = medians(ROUNDS, [&mut sampler(it, &one), &mut sampler(it, &two)]);
            2.0 * alone / paired
        });
        table.row([
            field.style,
            &ratio(locked),
            &ratio(sharded),
            &ratio(ours),
            verdict(ours >= 1.8),
        ]);
    }
}

fn report_allocations(fields: &[Field]) {
    let table = Table::new("Allocations in a hit", ["Hits", "Allocations", "Target: 0"]);
    let in_field = |field: &Field| {
        let keys = &orders(field.keys, 1)[0];
        allocations::during(|| field.contestants[0](keys))
    };
    let made: u64 = fields.iter().map(in_field).sum();
    table.row([&count(fields.len() * CALLS), &count(made as usize), verdict(made == 0)]);
}

/// For each thread, all of the keys equally often, in a random order of its own.
pub fn orders(keys: usize, threads: usize) -> Vec<Vec<u64>> {
    (0..threads as u64).map(|seed| shuffled(keys, CALLS, seed)).collect()
}

/// A sample runs from the first thread's start to the last one's end, so threads that take turns
/// do not pass for parallel. It is in nanoseconds for one call of each thread.
pub fn sampler(contestant: Contestant, orders: &[Vec<u64>]) -> impl FnMut() -> f64 {
    move || {
        let ready = AtomicUsize::new(0);
        let work = |keys: &[u64]| {
            // Untimed: the others have pushed this contestant out of the processor's caches.
            contestant(keys);
            // Waking from a `Barrier` takes a noticeable part of a sample.
            ready.fetch_add(1, Relaxed);
            while ready.load(Relaxed) < orders.len() {
                thread::yield_now();
            }
            let start = Instant::now();
            contestant(keys);
            (start, Instant::now())
        };
        let (start, end) = thread::scope(|scope| {
            let threads: Vec<_> = orders.iter().map(|keys| scope.spawn(|| work(keys))).collect();
            let spans = threads.into_iter().map(|thread| thread.join().expect("results are right"));
            spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).expect("there is a thread")
        });
        (end - start).as_nanos() as f64 / CALLS as f64
    }
}
