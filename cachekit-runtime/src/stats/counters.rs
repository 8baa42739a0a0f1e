//! Counting a function's calls, with no write that two threads share.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cachekit_backends::Error;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{
    calls::Stats,
    errors::Errors,
    histogram::{Histogram, scale},
    snapshot::Usage,
};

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

/// What only misses record.
#[derive(Default)]
struct Costs {
    errors: Errors,
    body: Histogram,
    /// The entries that the runs in `body` were for.
    computed: u64,
}

pub(crate) struct Counters {
    /// Each thread counts in a row of its own, so counting needs no locked instruction.
    rows: Option<ThreadLocal<CachePadded<Row>>>,
    /// Boxed, to keep its writes off the cache lines that a hit reads.
    costs: Option<Box<CachePadded<Mutex<Costs>>>>,
}

impl Counters {
    pub(crate) fn new(enabled: bool) -> Self {
        Self { rows: enabled.then(ThreadLocal::new), costs: enabled.then(Box::default) }
    }

    #[inline(always)]
    pub(crate) fn add(&self, count: Count) {
        if let Some(rows) = &self.rows {
            let cell = &rows.get().unwrap_or_else(|| first_row(rows))[count as usize];
            cell.store(cell.load(Relaxed) + 1, Relaxed);
        }
    }

    /// Counts a fault, a refusal or damage.
    pub(crate) fn add_error(&self, count: Count, cause: &Error) {
        self.add(count);
        if let Some(costs) = &self.costs {
            costs.lock().errors.add(cause.kind(), 1);
        }
    }

    /// The body took `time` for this many `entries`.
    pub(crate) fn ran(&self, time: Duration, entries: usize) {
        if let Some(costs) = &self.costs {
            let mut costs = costs.lock();
            costs.body.record(time);
            costs.computed += entries as u64;
        }
    }

    /// All but the occupancy, which the tiers know.
    pub(crate) fn usage(&self) -> Usage {
        let calls = self.snapshot();
        let Some(costs) = self.costs.as_ref().map(|costs| costs.lock()) else {
            return Usage::default();
        };
        Usage {
            calls,
            errors: costs.errors.clone(),
            body: costs.body.clone(),
            time_saved: scale(costs.body.sum(), calls.hits, costs.computed),
            ..Usage::default()
        }
    }

    pub(crate) fn snapshot(&self) -> Stats {
        let sum = |count: Count| {
            self.rows.iter().flatten().map(|row| row[count as usize].load(Relaxed)).sum::<u64>()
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

#[cold]
#[inline(never)]
fn first_row(rows: &ThreadLocal<CachePadded<Row>>) -> &CachePadded<Row> {
    rows.get_or_default()
}
