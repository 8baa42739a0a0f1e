//! A hash table from hashes to positions in a vector.
//!
//! hashbrown keeps a bucket's tag apart from the bucket, so in a large table a miss and the store after it
//! wait for memory twice. Here both use one cache line. It probes linearly, and leaves no tombstones.
//!
//! The buckets form interleaved lanes, and a probe stays in its lane. So hashes that differ only in their
//! lane, as those of neighbouring numbers do, share cache lines and still do not collide.

use crate::local::key::NEIGHBOURS as LANES;

#[derive(Clone, Copy)]
struct Link {
    hash: u32,
    position: u32,
}

impl Link {
    const VACANT: Self = Self { hash: 0, position: u32::MAX };

    #[inline(always)]
    fn is_vacant(self) -> bool {
        self.position == Self::VACANT.position
    }
}

/// At least a third of its buckets are vacant.
#[derive(Default)]
pub(super) struct Index {
    buckets: Box<[Link]>,
    len: usize,
}

impl Index {
    /// What a position takes, on average.
    pub(super) const BYTES: usize = 2 * size_of::<Link>();

    /// It goes by the high bits, so that a resize reads and writes in order.
    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        let bucket = (u64::from(hash) * self.buckets.len() as u64) >> 32;
        bucket as usize / LANES * LANES + hash as usize % LANES
    }

    /// The end of a lane leads to the start of the next.
    #[inline(always)]
    fn after(&self, bucket: usize) -> usize {
        if bucket + LANES < self.buckets.len() { bucket + LANES } else { (bucket + 1) % LANES }
    }

    /// The first answer that `check` gives for a position with this hash.
    #[inline(always)]
    pub(super) fn find<T>(&self, hash: u32, check: impl Fn(usize) -> Option<T>) -> Option<T> {
        let mut bucket = self.home(hash);
        loop {
            let link = self.buckets.get(bucket).filter(|link| !link.is_vacant())?;
            if link.hash == hash
                && let Some(found) = check(link.position as usize)
            {
                return Some(found);
            }
            bucket = self.after(bucket);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u32, position: usize) {
        self.len += 1;
        if 3 * self.len > 2 * self.buckets.len() {
            self.resize();
        }
        self.place(Link { hash, position: position as u32 });
    }

    #[inline(always)]
    fn place(&mut self, link: Link) {
        let mut bucket = self.home(link.hash);
        while !self.buckets[bucket].is_vacant() {
            bucket = self.after(bucket);
        }
        self.buckets[bucket] = link;
    }

    fn bucket_of(&self, hash: u32, position: usize) -> usize {
        let mut bucket = self.home(hash);
        while self.buckets[bucket].position as usize != position {
            debug_assert!(!self.buckets[bucket].is_vacant(), "every position has a link");
            bucket = self.after(bucket);
        }
        bucket
    }

    pub(super) fn relocate(&mut self, hash: u32, from: usize, to: usize) {
        self.buckets[self.bucket_of(hash, from)].position = to as u32;
    }

    pub(super) fn remove(&mut self, hash: u32, position: usize) {
        let mut gap = self.bucket_of(hash, position);
        let mut next = self.after(gap);
        while !self.buckets[next].is_vacant() {
            // A link fills the gap if a probe for it would stop there.
            let home = self.home(self.buckets[next].hash);
            if distance(home, next) >= distance(gap, next) {
                self.buckets[gap] = self.buckets[next];
                gap = next;
            }
            next = self.after(next);
        }
        self.buckets[gap] = Link::VACANT;
        self.len -= 1;
        if 6 * self.len + 16 < self.buckets.len() {
            self.resize();
        }
    }

    #[cold]
    fn resize(&mut self) {
        let buckets =
            vec![Link::VACANT; (self.len * 5 / 2 / LANES + 1).min(1 << 30) * LANES].into();
        let older = std::mem::replace(&mut self.buckets, buckets);
        older.iter().filter(|link| !link.is_vacant()).for_each(|&link| self.place(link));
    }
}

/// Grows with the steps that a probe takes from one bucket to the other.
fn distance(from: usize, to: usize) -> u64 {
    let order = |bucket: usize| ((bucket % LANES) as u64) << 32 | bucket as u64;
    order(to).wrapping_sub(order(from))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_vector_holds_while_that_grows_and_shrinks() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut index, mut hashes) = (Index::default(), Vec::new());
            for step in 0..1200 {
                if hashes.is_empty() || random.u8(..4) < if step < 600 { 3 } else { 1 } {
                    // Equal hashes, and a crowd at the end that has to wrap.
                    let hash = [random.u32(..), u32::MAX - random.u32(..4)][random.usize(..5) / 4];
                    index.insert(hash, hashes.len());
                    hashes.push(hash);
                } else {
                    let position = random.usize(..hashes.len());
                    let hash = hashes.swap_remove(position);
                    index.remove(hash, position);
                    assert_eq!(index.find(hash, |it| (it == position).then_some(())), None);
                    if let Some(&moved) = hashes.get(position) {
                        index.relocate(moved, hashes.len(), position);
                    }
                }
                assert!(index.buckets.len() <= 6 * hashes.len() + 16);
                for (position, &hash) in hashes.iter().enumerate().filter(|_| step % 16 == 0) {
                    assert!(index.find(hash, |it| (it == position).then_some(())).is_some());
                }
            }
        }
    }
}
