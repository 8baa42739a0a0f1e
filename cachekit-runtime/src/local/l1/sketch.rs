//! How often each key has been used lately, estimated in a few bytes for each entry: a count-min
//! sketch whose counts are halved as they age.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

const MOST: u8 = 15;
const ENTRIES_PER_BLOCK: usize = 4;
/// Counts are halved after this many uses for each entry.
const USES_TO_AGE: usize = 10;

/// One cache line, with all four counters of a key.
#[repr(align(64))]
struct Block([AtomicU8; 64]);

impl Block {
    fn halved(&self) -> Self {
        Self(self.0.each_ref().map(|counter| AtomicU8::new(counter.load(Relaxed) / 2)))
    }
}

/// Readers count side by side. A race loses a count, which an estimate can bear.
pub(super) struct Sketch {
    /// A power of two of them.
    blocks: Vec<Block>,
    uses: AtomicUsize,
}

impl Sketch {
    pub(super) fn new() -> Self {
        let empty = |_| Block([const { AtomicU8::new(0) }; 64]);
        Self { blocks: (0..8).map(empty).collect(), uses: AtomicUsize::new(0) }
    }

    pub(super) fn estimate(&self, hash: u64) -> u8 {
        self.counters(hash).iter().fold(MOST, |least, counter| least.min(counter.load(Relaxed)))
    }

    /// A popular key is at the top already, so its readers write nothing.
    pub(super) fn count(&self, hash: u64) {
        let least = self.estimate(hash);
        if least < MOST {
            let lowest = self.counters(hash).into_iter().filter(|it| it.load(Relaxed) == least);
            lowest.for_each(|counter| counter.store(least + 1, Relaxed));
            self.uses.store(self.uses.load(Relaxed) + 1, Relaxed);
        }
    }

    /// Ages the counts if it is time, and grows to suit this many `entries`.
    pub(super) fn maintain(&mut self, entries: usize) {
        let too_small = entries > self.blocks.len() * ENTRIES_PER_BLOCK;
        let uses = self.uses.get_mut();
        if too_small || *uses > USES_TO_AGE * entries.max(32) {
            *uses /= 2;
            // In a table of twice the size, a key has its old block or that block's twin.
            let length = self.blocks.len() << usize::from(too_small);
            self.blocks = self.blocks.iter().cycle().take(length).map(Block::halved).collect();
        }
    }

    fn counters(&self, hash: u64) -> [&AtomicU8; 4] {
        let block = &self.blocks[hash as usize & (self.blocks.len() - 1)];
        let in_row = |row: usize| &block.0[16 * row + (hash >> (40 + 4 * row)) as usize % 16];
        [in_row(0), in_row(1), in_row(2), in_row(3)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_stop_at_the_top_and_are_halved_by_age_and_growth() {
        let (mut sketch, hash) = (Sketch::new(), u64::MAX);
        (0..100).for_each(|_| sketch.count(hash));
        sketch.maintain(1);
        assert_eq!((sketch.estimate(hash), sketch.estimate(0)), (MOST, 0));
        sketch.maintain(33);
        assert_eq!((sketch.blocks.len(), sketch.estimate(hash)), (16, 7));
        // Even hashes keep out of its block.
        let mut random = fastrand::Rng::with_seed(1);
        (0..400).for_each(|_| sketch.count(random.u64(..) << 1));
        sketch.maintain(33);
        assert_eq!((sketch.blocks.len(), sketch.estimate(hash)), (16, 3));
    }
}
