//! What a function's calls came to.

use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

/// The counts of one function in this process. All are zero under `minimal`.
///
/// Each call that returns is one hit or one miss, unless `on_error` answered it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that did not run the body.
    pub hits: u64,
    /// Calls that ran the body.
    pub misses: u64,
    /// Hits on L1's bytes, rather than on a decoded result.
    pub l1_hits: u64,
    /// Hits on L2.
    pub l2_hits: u64,
    /// Hits that waited for another caller in this process, and shared its result.
    pub shared: u64,
    /// Calls that were given a value past its TTL.
    pub stale: u64,
    /// Runs of the body in the background.
    pub refreshes: u64,
    /// Times that a caller waited for another process's lease.
    pub lease_waits: u64,
    /// Keys and results that could not be encoded, or were past a limit.
    pub refused: u64,
    /// Entries in L2 that were damaged, foreign, or of another type.
    pub damaged: u64,
    /// Calls that met an L2 fault, an open breaker or backpressure.
    pub faults: u64,
}

impl Stats {
    /// The share of calls that were hits, from 0 to 1. It is 0 before the first call.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "hits {}, misses {} ({:.1}% hits)",
            self.hits,
            self.misses,
            100.0 * self.hit_ratio()
        )?;
        let details = [
            ("from L1", self.l1_hits),
            ("from L2", self.l2_hits),
            ("shared", self.shared),
            ("stale", self.stale),
            ("refreshes", self.refreshes),
            ("lease waits", self.lease_waits),
            ("refused", self.refused),
            ("damaged", self.damaged),
            ("faults", self.faults),
        ];
        details
            .iter()
            .filter(|(_, count)| *count > 0)
            .try_for_each(|(what, count)| write!(f, ", {what} {count}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Count {
    DecodedHit,
    L1Hit,
    L2Hit,
    Shared,
    Miss,
    Stale,
    Refresh,
    LeaseWait,
    Refused,
    Damaged,
    Fault,
}

type Row = [AtomicU64; Count::Fault as usize + 1];

/// Each thread counts in a row of its own, so counting needs no locked instruction.
pub(crate) struct Counters(Option<ThreadLocal<CachePadded<Row>>>);

impl Counters {
    pub(crate) fn new(enabled: bool) -> Self {
        Self(enabled.then(ThreadLocal::new))
    }

    #[inline(always)]
    pub(crate) fn add(&self, count: Count) {
        if let Some(rows) = &self.0 {
            let cell = &rows.get_or_default()[count as usize];
            cell.store(cell.load(Relaxed) + 1, Relaxed);
        }
    }

    pub(crate) fn snapshot(&self) -> Stats {
        let sum = |count: Count| {
            self.0.iter().flatten().map(|row| row[count as usize].load(Relaxed)).sum::<u64>()
        };
        let (l1_hits, l2_hits, shared) = (sum(Count::L1Hit), sum(Count::L2Hit), sum(Count::Shared));
        Stats {
            hits: sum(Count::DecodedHit) + l1_hits + l2_hits + shared,
            misses: sum(Count::Miss),
            l1_hits,
            l2_hits,
            shared,
            stale: sum(Count::Stale),
            refreshes: sum(Count::Refresh),
            lease_waits: sum(Count::LeaseWait),
            refused: sum(Count::Refused),
            damaged: sum(Count::Damaged),
            faults: sum(Count::Fault),
        }
    }
}
