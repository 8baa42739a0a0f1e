//! Notices a table that keeps evicting entries which are then stored again.

const SAMPLES: usize = 256;
/// Fewer returns than this can be chance.
const ENOUGH: u32 = 32;
/// A sample is given up once the table has evicted this many times its size since.
const TURNOVERS: u64 = 64;

#[derive(Clone, Copy)]
struct Sample {
    hash: u32,
    /// The count of evictions at which it is given up.
    until: u64,
}

/// Follows a sample of the evicted keys.
pub(super) struct ThrashDetector {
    samples: [Option<Sample>; SAMPLES],
    evictions: u64,
    taken: u32,
    returned: u32,
}

impl ThrashDetector {
    pub(super) fn new() -> Self {
        Self { samples: [None; SAMPLES], evictions: 0, taken: 0, returned: 0 }
    }

    /// A live entry was evicted from a table of this many `entries`.
    pub(super) fn evicted(&mut self, hash: u32, entries: usize) {
        self.evictions += 1;
        let sample = &mut self.samples[hash as usize % SAMPLES];
        if sample.is_none_or(|sample| sample.until <= self.evictions) {
            let until = self.evictions + TURNOVERS * entries.max(SAMPLES) as u64;
            *sample = Some(Sample { hash, until });
            self.taken += 1;
        }
        // What happened long ago counts for less.
        if self.taken == 16 * SAMPLES as u32 {
            (self.taken, self.returned) = (self.taken / 2, self.returned / 2);
        }
    }

    /// A key that the table lacked is being stored. `true` if a third of the samples have come back.
    pub(super) fn stored(&mut self, hash: u32) -> bool {
        let sample = &mut self.samples[hash as usize % SAMPLES];
        self.returned += u32::from(sample.take_if(|sample| sample.hash == hash).is_some());
        self.returned >= ENOUGH && 3 * self.returned >= self.taken
    }
}
