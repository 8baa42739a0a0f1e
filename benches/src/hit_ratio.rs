//! How many calls are hits, from a cold start, beside other caches that hold as many results.

use std::{cell::RefCell, path::PathBuf, sync::OnceLock};

use cached::{Cached, LruCache};
use cachekit::{cache, testing::Scope};

use crate::{
    caches,
    calls::{bodies_during, body, call_each},
    peers,
    report::{Table, count, verdict},
    traces::{self, Trace},
};

/// Of real traces, if the run was given one.
pub static FOLDER: OnceLock<PathBuf> = OnceLock::new();

#[cache]
fn bare(key: u64) -> u64 {
    body(key)
}

#[cache::local]
fn local(key: u64) -> u64 {
    body(key)
}

#[cache(capacity = 0)]
fn in_l1(key: u64) -> u64 {
    body(key)
}

pub fn run() {
    report("Hit ratio", &traces::synthetic());
    if let Some(folder) = FOLDER.get() {
        report("Hit ratio on real traces", &traces::in_folder(folder));
    }
}

fn report(title: &str, traces: &[Trace]) {
    let table = Table::new(
        title,
        [
            "Trace",
            "Entries",
            "`#[cache]`",
            "`local`",
            "L1",
            "LRU",
            "moka",
            "quick_cache",
            "Points behind the best",
            "Target: ≤ 2",
        ],
    );
    let row = |name: &str, entries: &str, percents: [f64; 6]| {
        let [a, b, c, d, e, f] = percents;
        let behind = d.max(e).max(f) - a.min(b).min(c);
        let [a, b, c, d, e, f] = percents.map(|percent| format!("{percent:.1}%"));
        let (points, met) = (format!("{behind:.1}"), verdict(behind <= 2.0));
        table.row([name, entries, &a, &b, &c, &d, &e, &f, &points, met]);
    };
    let mut means = [0.0; 6];
    for trace in traces {
        let [a, b, c] = [bare, local, in_l1].map(|function| ours(trace, function));
        let percents = [a, b, c, lru(trace), moka(trace), quick(trace)];
        means.iter_mut().zip(percents).for_each(|(mean, it)| *mean += it / traces.len() as f64);
        row(&trace.name, &count(trace.entries), percents);
    }
    row("the mean", "", means);
}

fn percent_hits(trace: &Trace, function: impl Fn(u64) -> u64) -> f64 {
    let misses = bodies_during(|| call_each(&trace.keys, function));
    100.0 * (1.0 - misses as f64 / trace.keys.len() as f64)
}

fn ours(trace: &Trace, function: fn(u64) -> u64) -> f64 {
    let cache =
        caches::of_entries(trace.entries).ttl(3600).build().expect("the settings are valid");
    let _scope = Scope::with(cache.clone()).enter();
    let percent = percent_hits(trace, function);
    let usage = &cache.snapshot().caches[0].functions[0].usage;
    assert!(usage.decoded.entries + usage.l1.entries <= trace.entries as u64, "it holds too many");
    percent
}

fn lru(trace: &Trace) -> f64 {
    let lru = LruCache::builder().max_size(trace.entries).build().expect("the size is valid");
    let lru = RefCell::new(lru);
    percent_hits(trace, |key| *lru.borrow_mut().cache_get_or_set_with(key, || body(key)))
}

/// moka's policy sees each call before the next one, so it never holds more than its capacity.
fn moka(trace: &Trace) -> f64 {
    let moka = peers::moka(trace.entries);
    percent_hits(trace, |key| {
        let value = moka.get(&key).unwrap_or_else(|| {
            moka.insert(key, body(key));
            !key
        });
        moka.run_pending_tasks();
        value
    })
}

/// With one shard, which is its best.
fn quick(trace: &Trace) -> f64 {
    let quick = RefCell::new(quick_cache::unsync::Cache::new(trace.entries));
    percent_hits(trace, |key| {
        let mut quick = quick.borrow_mut();
        quick.get(&key).copied().unwrap_or_else(|| {
            quick.insert(key, body(key));
            !key
        })
    })
}
