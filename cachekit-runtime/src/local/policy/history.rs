//! Ghosts: what is remembered of evicted keys.
//!
//! The table is set-associative, with a cache line to a bucket and the newest ghost first. It holds
//! two to three ghosts for each entry of the cache. Keys with the same hash pass for each other,
//! which costs at most one wrong admission.

const GHOSTS_PER_ENTRY: usize = 3;
pub(super) const BYTES_PER_ENTRY: usize = GHOSTS_PER_ENTRY * size_of::<Option<Packed>>();

const WAYS: usize = 8;
/// The last way of a bucket takes one in this many of the ghosts that the others drop. That sample
/// lasts long enough to notice a loop that is longer than the rest of the history.
const SAMPLE: u32 = 8;

/// Where a key was evicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// The window, as a new key.
    Window,
    /// The window, as a key that had come back before.
    WindowAgain,
    Main,
}

/// Times are in ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ghost {
    pub(super) origin: Origin,
    pub(super) last_use: u64,
    pub(super) evicted_at: u64,
}

#[derive(Clone, Copy)]
struct Packed {
    hash: u32,
    /// The low bits. A ghost is overwritten long before they come round.
    evicted_at: u16,
    /// From the last use to the eviction. The highest value stands for any longer time.
    idle: u8,
    origin: Origin,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Option<Packed>; WAYS]);

#[derive(Default)]
pub(super) struct History {
    buckets: Vec<Bucket>,
}

impl History {
    /// False until the first [`fit`](Self::fit), which must come before `add` and `take`.
    pub(super) fn is_kept(&self) -> bool {
        !self.buckets.is_empty()
    }

    /// Resizes once the number of entries has moved by about a fifth.
    pub(super) fn fit(&mut self, entries: usize) {
        let most = (entries * GHOSTS_PER_ENTRY / WAYS).max(1);
        if self.buckets.len() > most || self.buckets.len() * 3 < most * 2 {
            let resized = vec![Bucket::default(); most - most / 6];
            let old = std::mem::replace(&mut self.buckets, resized);
            for ghost in old.iter().flat_map(|bucket| bucket.0.iter().rev().flatten()) {
                self.push(*ghost);
            }
        }
    }

    pub(super) fn add(&mut self, hash: u32, Ghost { origin, last_use, evicted_at }: Ghost) {
        let idle = u8::try_from(evicted_at.saturating_sub(last_use)).unwrap_or(u8::MAX);
        self.push(Packed { hash, evicted_at: evicted_at as u16, idle, origin });
    }

    pub(super) fn take(&mut self, hash: u32, now: u64) -> Option<Ghost> {
        let ways = self.ways(hash);
        let way = ways.iter().position(|ghost| ghost.is_some_and(|ghost| ghost.hash == hash))?;
        let Packed { evicted_at, idle, origin, .. } = ways[way].take()?;
        if way < WAYS - 1 {
            ways[way..WAYS - 1].rotate_left(1);
        }
        let evicted_at = now - u64::from((now as u16).wrapping_sub(evicted_at));
        let last_use = if idle == u8::MAX { 0 } else { evicted_at.saturating_sub(idle.into()) };
        Some(Ghost { origin, last_use, evicted_at })
    }

    fn push(&mut self, ghost: Packed) {
        let ways = self.ways(ghost.hash);
        // With the time in it, each pass of a loop samples other keys.
        let is_sampled = spread(ghost.hash ^ u32::from(ghost.evicted_at)) < u32::MAX / SAMPLE;
        if ways[WAYS - 2].is_some() && (is_sampled || ways[WAYS - 1].is_none()) {
            ways[WAYS - 1] = ways[WAYS - 2];
        }
        ways.copy_within(..WAYS - 2, 1);
        ways[0] = Some(ghost);
    }

    fn ways(&mut self, hash: u32) -> &mut [Option<Packed>; WAYS] {
        let index = (u64::from(spread(hash)) * self.buckets.len() as u64) >> 32;
        &mut self.buckets[index as usize].0
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.buckets.capacity() * size_of::<Bucket>()
    }
}

/// Makes the high bits depend on all the others. The caller may have chosen a shard by some.
fn spread(hash: u32) -> u32 {
    hash.wrapping_mul(0x9e37_79b1)
}
