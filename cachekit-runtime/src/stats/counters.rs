//! Counting a function's calls, with few writes that two threads share.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cachekit_backends::Error;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::{
    calls::Stats,
    errors::Errors,
    histogram::{Histogram, scale},
    snapshot::Usage,
};
use crate::sync::thread_number;

const ROWS: usize = 32;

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

type Row = Box<CachePadded<[AtomicU64; Count::Fault as usize + 1]>>;

/// What only misses record.
#[derive(Default)]
struct Costs {
    errors: Errors,
    body: Histogram,
    /// The entries that the runs in `body` were for.
    computed: u64,
}

pub(crate) struct Counters {
    /// Threads count in different rows, each made when it is first needed.
    rows: [OnceLock<Row>; ROWS],
    /// Boxed, to keep its writes off the cache lines that a hit reads.
    costs: Option<Box<CachePadded<Mutex<Costs>>>>,
}

impl Counters {
    pub(crate) fn new(enabled: bool) -> Self {
        Self { rows: Default::default(), costs: enabled.then(Box::default) }
    }

    #[inline(always)]
    pub(crate) fn add(&self, count: Count) {
        if self.costs.is_some() {
            let row = self.rows[thread_number() % ROWS].get_or_init(Row::default);
            row[count as usize].fetch_add(1, Relaxed);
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
            self.rows
                .iter()
                .filter_map(OnceLock::get)
                .map(|row| row[count as usize].load(Relaxed))
                .sum::<u64>()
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
