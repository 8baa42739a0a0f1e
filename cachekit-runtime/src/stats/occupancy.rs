//! What the tiers in this process hold.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What a tier in this process holds. An entry that has expired or been cleared counts until it is
/// freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Occupancy {
    /// The number of entries.
    pub entries: u64,
    /// What they count against the memory budget. Results that only a `capacity` limits count nothing.
    pub bytes: u64,
    /// Entries that were dropped to make room.
    pub evictions: u64,
}

impl Occupancy {
    pub(crate) fn merge(&mut self, other: Self) {
        self.entries += other.entries;
        self.bytes += other.bytes;
        self.evictions += other.evictions;
    }
}

/// A table's occupancy, or one function's part of L1's. It only changes under the budget's lock.
#[derive(Default)]
pub(crate) struct Account {
    entries: AtomicU64,
    bytes: AtomicU64,
    evictions: AtomicU64,
}

#[inline]
fn add(counter: &AtomicU64, amount: i64) {
    counter.store(counter.load(Relaxed).wrapping_add_signed(amount), Relaxed);
}

impl Account {
    #[inline]
    pub(crate) fn entered(&self, bytes: usize) {
        add(&self.entries, 1);
        add(&self.bytes, bytes as i64);
    }

    #[inline]
    pub(crate) fn left(&self, bytes: usize) {
        add(&self.entries, -1);
        add(&self.bytes, -(bytes as i64));
    }

    /// Gives the reason why an entry has [`left`](Self::left).
    #[inline]
    pub(crate) fn evicted(&self) {
        add(&self.evictions, 1);
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        Occupancy {
            entries: self.entries.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            evictions: self.evictions.load(Relaxed),
        }
    }
}
