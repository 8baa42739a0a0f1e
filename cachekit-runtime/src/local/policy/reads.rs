//! What a hit leaves behind for the policy.
//!
//! The clock and each entry's word have one layout: a time, above a flag, above a count. The clock
//! always has the flag, and an entry has it once it is read. So a hit has something to write only
//! if its word is less than the clock.
//!
//! The time is a coarse tick under the adaptive policy, and a sequence number under `Lru`. Under
//! `Fifo` the clock is zero, and hits never write.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::settings::Eviction;

const TIME_SHIFT: u32 = 4;
const READ: u64 = 1 << (TIME_SHIFT - 1);
const COUNT: u64 = READ - 1;

/// What hits read. Shared by a policy and its entries.
#[derive(Debug)]
pub(crate) struct ReadClock {
    now: AtomicU64,
    /// The sequence numbers of `Fifo`, which hits must not see.
    writes: AtomicU64,
    eviction: Eviction,
}

impl ReadClock {
    pub(super) fn new(eviction: Eviction) -> Self {
        let now = if eviction == Eviction::Fifo { 0 } else { READ };
        Self { now: AtomicU64::new(now), writes: AtomicU64::new(0), eviction }
    }

    pub(super) fn eviction(&self) -> Eviction {
        self.eviction
    }

    /// A number that only rises. While it is the same, an entry that has been read need not be
    /// [recorded](Reads::record) again.
    #[inline(always)]
    pub(crate) fn reading(&self) -> u64 {
        self.now.load(Relaxed)
    }

    #[inline]
    pub(super) fn time(&self) -> u64 {
        self.now.load(Relaxed) >> TIME_SHIFT
    }

    /// Returns the new time.
    pub(super) fn advance(&self) -> u64 {
        let counter = if self.eviction == Eviction::Fifo { &self.writes } else { &self.now };
        (counter.fetch_add(1 << TIME_SHIFT, Relaxed) >> TIME_SHIFT) + 1
    }
}

/// One word in each entry.
#[derive(Debug)]
pub(crate) struct Reads(AtomicU64);

impl Reads {
    #[inline]
    pub(super) fn unread(time: u64) -> Self {
        Self(AtomicU64::new(time << TIME_SHIFT))
    }

    /// A hit.
    #[inline(always)]
    pub(crate) fn record(&self, clock: &ReadClock) {
        if self.0.load(Relaxed) < clock.now.load(Relaxed) {
            self.stamp(clock);
        }
    }

    #[inline]
    fn stamp(&self, clock: &ReadClock) {
        if clock.eviction == Eviction::Lru {
            self.0.fetch_max(clock.advance() << TIME_SHIFT | READ, Relaxed);
        } else {
            // A race with another hit or with `take` only miscounts, so a plain store will do.
            let count = (self.0.load(Relaxed) & COUNT) + 1;
            self.0.store(clock.now.load(Relaxed) | count.min(COUNT), Relaxed);
        }
    }

    /// For [`Sighting::reads`](super::Sighting::reads). Clears the flag and the count, if any.
    #[inline]
    pub(crate) fn take(&self) -> u64 {
        let word = self.0.load(Relaxed);
        if word & COUNT == 0 { word } else { self.0.fetch_and(!(READ | COUNT), Relaxed) }
    }
}

/// When the entry was last used, from what [`Reads::take`] gave.
pub(super) fn last_use(reads: u64) -> u64 {
    reads >> TIME_SHIFT
}

/// In how many ticks the entry was read since the last [`Reads::take`].
pub(super) fn count(reads: u64) -> u8 {
    (reads & COUNT) as u8
}
