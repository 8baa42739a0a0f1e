//! The hits and misses of the tiers in this process.

use super::function::Function;
use crate::stats::{Stats, occupancy::Occupancy, snapshot::TierStats};

/// They follow from the functions' counts, so that a hit counts only once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lookups {
    hits: u64,
    misses: u64,
}

impl Lookups {
    pub(crate) fn add_decoded(&mut self, function: &Function, calls: &Stats) {
        if function.policy.decoded {
            self.hits += calls.decoded_hits();
            self.misses += calls.hits + calls.misses - calls.decoded_hits();
        }
    }

    pub(crate) fn add_l1(&mut self, function: &Function, calls: &Stats) {
        if function.policy.l1 {
            self.hits += calls.l1_hits;
            self.misses += calls.l2_hits + calls.shared + calls.misses;
        }
    }

    pub(crate) fn tier(self, name: &str, occupancy: Occupancy) -> TierStats {
        let Self { hits, misses } = self;
        let (name, occupancy) = (name.to_owned(), Some(occupancy));
        TierStats { name, hits, misses, occupancy, ..TierStats::default() }
    }
}
