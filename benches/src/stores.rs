//! The typed API on each tier and write strategy, and on stores of two sizes.

use std::{thread, time::Instant};

use cachekit::{
    BlockingCache, Cache, CacheBuilder, Writes,
    backend::{Backend, PostgresBackend, PostgresConfig, RedbBackend, SqliteBackend, Token},
};
use cachekit_testbed::{Postgres, Redis};
use tempfile::TempDir;

use crate::{
    report::{Table, count, ratio, time, verdict},
    rounds::{medians, nanos_each, percentile},
};

const STORES: [&str; 3] = ["SQLite", "redb", "PostgreSQL"];
const NAMESPACE: &str = "bench";
const VALUE: &str = "A value of one hundred bytes, which is about what a small row of a table comes to when it is encoded.";
const THREADS: usize = 16;
/// Operations in one sample, by one caller.
const CALLS: usize = 300;

/// Where new, empty stores are made.
struct Places {
    folder: TempDir,
    postgres: Postgres,
}

impl Places {
    fn new() -> Self {
        Self {
            folder: tempfile::tempdir().expect("a folder can be made"),
            postgres: Postgres::start(),
        }
    }

    fn builder(&self, store: &str, as_source: bool) -> CacheBuilder {
        fn with(store: impl Backend, as_source: bool) -> CacheBuilder {
            if as_source { builder().source(store) } else { builder().backend(store) }
        }
        let name = format!("t{}", Token::random());
        let path = self.folder.path().join(&name);
        match store {
            "SQLite" => with(SqliteBackend::open(path).expect("it opens"), as_source),
            "redb" => with(RedbBackend::open(path).expect("it opens"), as_source),
            _ => with(
                PostgresBackend::new(PostgresConfig::new(self.postgres.url()).table(name))
                    .expect("it is valid"),
                as_source,
            ),
        }
    }
}

fn builder() -> CacheBuilder {
    Cache::builder().ttl("1h").timeout("60s")
}

fn open(builder: CacheBuilder) -> BlockingCache {
    builder.build().expect("the settings are valid").blocking()
}

fn set(cache: &BlockingCache, key: usize) {
    cache.namespace(NAMESPACE).set(&key.to_string(), VALUE).expect("it is stored");
}

fn get(cache: &BlockingCache, key: usize) {
    let value: Option<String> =
        cache.namespace(NAMESPACE).get(&key.to_string()).expect("it is read");
    assert_eq!(value.as_deref(), Some(VALUE));
}

type Operation = fn(&BlockingCache, usize);

/// The median and the 99th percentile of one caller.
fn latency(
    cache: &BlockingCache,
    operation: Operation,
    keys: impl Iterator<Item = usize>,
) -> [f64; 2] {
    let timed = |key| {
        let start = Instant::now();
        operation(cache, key);
        nanos_each(start, 1)
    };
    let mut samples: Vec<f64> = keys.map(timed).collect();
    [50, 99].map(|percent| percentile(&mut samples, percent))
}

/// Operations a second on distinct keys, until all that is queued has been stored.
fn throughput(cache: &BlockingCache, operation: Operation, threads: usize, calls: usize) -> f64 {
    let start = Instant::now();
    thread::scope(|scope| {
        for first in 0..threads {
            scope.spawn(move || {
                (first..calls).step_by(threads).for_each(|key| operation(cache, key))
            });
        }
    });
    cache.flush().expect("all is stored");
    calls as f64 / start.elapsed().as_secs_f64()
}

fn cells(cache: &BlockingCache, operation: Operation) -> [String; 3] {
    let [median, tail] = latency(cache, operation, 0..CALLS);
    [time(median), time(tail), count(throughput(cache, operation, THREADS, 10 * CALLS) as usize)]
}

pub fn run() {
    let places = Places::new();
    report_tiers(&places);
    report_strategies(&places);
}

fn report_tiers(places: &Places) {
    let redis = Redis::start();
    let columns =
        ["Tier", "`set`, median", "99th", "a second", "`get`, median", "99th", "a second"];
    let table = Table::new("Each tier, with no copy above it", columns);
    let shared = STORES
        .map(|store| (store, places.builder(store, false)))
        .into_iter()
        .chain([("Redis", builder().redis(redis.url()))]);
    for (tier, builder) in [("L1", builder())]
        .into_iter()
        .chain(shared.map(|(tier, it)| (tier, it.local_copies(false))))
    {
        let cache = open(builder);
        let ([a, b, c], [d, e, f]) = (cells(&cache, set), cells(&cache, get));
        table.row([tier, &a, &b, &c, &d, &e, &f]);
    }
}

fn report_strategies(places: &Places) {
    let columns = [
        "Source of truth",
        "Strategy",
        "`set`, median",
        "99th",
        "stored a second",
        "by one caller",
        "Times write-through",
    ];
    let table = Table::new("Each write strategy", columns);
    let mut behind_on_sqlite = 0.0;
    for store in STORES {
        let strategies = [
            ("through", Writes::through()),
            ("back", Writes::back()),
            ("behind", Writes::behind()),
        ];
        let caches = strategies
            .map(|(name, writes)| (name, open(places.builder(store, true).writes(writes))));
        let [mut a, mut b, mut c] = [0, 1, 2].map(|at| {
            let (cache, calls) = (&caches[at].1, if at == 0 { CALLS } else { 20 * CALLS });
            move || throughput(cache, set, 1, calls)
        });
        let rates = medians(3, [&mut a, &mut b, &mut c]);
        for ((strategy, cache), rate) in caches.iter().zip(rates) {
            let [median, tail, together] = cells(cache, set);
            table.row([
                store,
                strategy,
                &median,
                &tail,
                &together,
                &count(rate as usize),
                &ratio(rate / rates[0]),
            ]);
        }
        if store == "SQLite" {
            behind_on_sqlite = rates[2] / rates[0];
        }
    }
    Table::new("Write-behind on SQLite", ["Times write-through", "Target: ≥ 10"])
        .row([&ratio(behind_on_sqlite), verdict(behind_on_sqlite >= 10.0)]);
}

/// The median cost of an operation on a random key, in a source of truth with no copies above it.
pub fn run_at_scale() {
    const SIZES: [usize; 2] = [100_000, 1_000_000];
    let places = Places::new();
    let table = Table::new(
        "Cost by size",
        ["Store", "Operation", "100,000 entries", "1,000,000 entries", "Ratio"],
    );
    for store in ["L1"].into_iter().chain(STORES) {
        let [small, large] = SIZES.map(|size| {
            let cache = open(if store == "L1" {
                builder().memory("4GiB")
            } else {
                places.builder(store, true).local_copies(false)
            });
            let entries = (0..size).map(|key| (key.to_string(), VALUE.to_owned()));
            cache.namespace(NAMESPACE).set_many(entries).expect("they are stored");
            cache
        });
        for (name, operation) in [("`get`", get as Operation), ("`set`", set)] {
            let sample = |cache, size| {
                latency(cache, operation, (0..CALLS).map(|_| fastrand::usize(..size)))[0]
            };
            let [small, large] =
                medians(3, [&mut || sample(&small, SIZES[0]), &mut || sample(&large, SIZES[1])]);
            table.row([store, name, &time(small), &time(large), &ratio(large / small)]);
        }
    }
}
