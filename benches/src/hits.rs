//! A hit on `fn(u64) -> u64`, beside the two macros of `cached`.

use std::{
    hint::black_box,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    thread,
    time::Instant,
};

use cached::macros::{cached, concurrent_cached};
use cachekit::{Cache, Stats, cache};
use tokio::runtime::Builder;

use crate::{
    allocations, caches,
    report::{Table, count, ratio, time, verdict},
    rounds::medians,
};

const ROUNDS: usize = 31;
/// For each thread, in each sample.
const CALLS: usize = 100_000;

static BODIES: AtomicU64 = AtomicU64::new(0);

fn body(key: u64) -> u64 {
    BODIES.fetch_add(1, Relaxed);
    !key
}

/// Calls one function with each key, and checks each result.
type Contestant = fn(&[u64]);

struct Field {
    style: &'static str,
    keys: usize,
    cache: &'static str,
    stats: fn() -> Stats,
    /// `#[cache]`, `#[cached]` and `#[concurrent_cached]`.
    contestants: [Contestant; 3],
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

        Field {
            style: $style,
            keys: $keys,
            cache: $cache,
            stats: || ours_cache().stats(),
            contestants: [
                |keys| $each(keys, ours),
                |keys| $each(keys, locked),
                |keys| $each(keys, sharded),
            ],
        }
    }};
}

pub fn call_each(keys: &[u64], function: impl Fn(u64) -> u64) {
    for &key in keys {
        assert_eq!(function(black_box(key)), !key);
    }
}

fn await_each(keys: &[u64], function: impl AsyncFn(u64) -> u64) {
    thread_local! {
        static RUNTIME: tokio::runtime::Runtime =
            Builder::new_current_thread().build().expect("a runtime starts");
    }
    RUNTIME.with(|runtime| {
        runtime.block_on(async {
            for &key in keys {
                assert_eq!(function(black_box(key)).await, !key);
            }
        });
    });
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
    let bodies = BODIES.load(Relaxed);
    report_times(&fields);
    report_hot_key(fields.iter().filter(|field| field.keys == 1_000));
    report_allocations(&fields);
    assert_eq!(BODIES.load(Relaxed), bodies, "a body ran during the hits");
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
            "Ratio to the faster",
            "Target: 1.0",
            "Goal: 0.6",
        ],
    );
    for (field, threads) in fields.iter().flat_map(|field| [(field, 1), (field, 2)]) {
        let orders = orders(field.keys, threads);
        let [mut a, mut b, mut c] = field.contestants.map(|it| sampler(it, &orders));
        let [ours, locked, sharded] = medians(ROUNDS, [&mut a, &mut b, &mut c]);
        let share = ours / locked.min(sharded);
        table.row([
            field.style,
            &count(field.keys),
            &count(threads),
            &time(ours),
            &time(locked),
            &time(sharded),
            &ratio(share),
            verdict(share <= 1.0),
            verdict(share <= 0.6),
        ]);
    }
}

fn report_hot_key<'a>(fields: impl Iterator<Item = &'a Field>) {
    let table = Table::new(
        "One hot key: the throughput of two threads over that of one",
        ["Function", "cachekit", "`#[cached]`", "`#[concurrent_cached]`", "Goal: 1.8"],
    );
    let (one, two) = (orders(1, 1), orders(1, 2));
    for field in fields {
        let [ours, locked, sharded] = field.contestants.map(|it| {
            let [alone, paired] = medians(ROUNDS, [&mut sampler(it, &one), &mut sampler(it, &two)]);
            2.0 * alone / paired
        });
        table.row([
            field.style,
            &ratio(ours),
            &ratio(locked),
            &ratio(sharded),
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
    let order = |seed| {
        let mut order: Vec<u64> = (0..keys as u64).cycle().take(CALLS).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        order
    };
    (0..threads as u64).map(order).collect()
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
