//! What the callers saw.

use std::{
    fmt, fs,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// Wrong values that are described, rather than only counted.
const SHOWN: u64 = 10;

#[derive(Default)]
pub struct Tally {
    calls: AtomicU64,
    invalidations: AtomicU64,
    queued: AtomicU64,
    wrong: AtomicU64,
    worst_millis: AtomicU64,
    worst_millis_since_row: AtomicU64,
}

impl Tally {
    pub const HEADING: &str = "seconds      calls  wrong  worst delay     memory";

    pub fn call(&self, took: Duration) {
        self.calls.fetch_add(1, Relaxed);
        for worst in [&self.worst_millis, &self.worst_millis_since_row] {
            worst.fetch_max(took.as_millis() as u64, Relaxed);
        }
    }

    pub fn invalidation(&self, reached_l2: bool) {
        self.invalidations.fetch_add(1, Relaxed);
        self.queued.fetch_add((!reached_l2).into(), Relaxed);
    }

    pub fn wrong(&self, count: u64, what: impl fmt::Display) {
        if self.wrong.fetch_add(count, Relaxed) < SHOWN {
            eprintln!("wrong: {what}");
        }
    }

    pub fn wrong_values(&self) -> u64 {
        self.wrong.load(Relaxed)
    }

    /// The counts so far, and the worst delay since the row before.
    pub fn row(&self, elapsed: Duration) -> String {
        format!(
            "{:7.1} {:10} {:6} {:9} ms {:>10}",
            elapsed.as_secs_f64(),
            self.calls.load(Relaxed),
            self.wrong_values(),
            self.worst_millis_since_row.swap(0, Relaxed),
            resident_kib().map_or("unknown".to_owned(), |kib| format!("{} MiB", kib >> 10)),
        )
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} calls; {} invalidations ({} queued); {} wrong values; worst delay {} ms",
            self.calls.load(Relaxed),
            self.invalidations.load(Relaxed),
            self.queued.load(Relaxed),
            self.wrong_values(),
            self.worst_millis.load(Relaxed),
        )
    }
}

fn resident_kib() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()
}
