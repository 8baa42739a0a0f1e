//! What the tiers in this process hold.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// What a tier in this process holds. An entry that has expired or been cleared counts until it is
/// freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Occupancy {
    /// The number of entries.
    pub entries: u64,
    /// What they count against the memory budget. `local` results count nothing.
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

/// L1's occupancy, or one function's part of it.
#[derive(Default)]
pub(crate) struct Account {
    entries: AtomicU64,
    bytes: AtomicU64,
    evictions: AtomicU64,
    whole: Option<Arc<Account>>,
}

impl Account {
    pub(crate) fn part(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self { whole: Some(self.clone()), ..Self::default() })
    }

    fn and_whole(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.whole.as_deref())
    }

    pub(crate) fn entered(&self, bytes: usize) {
        for account in self.and_whole() {
            account.entries.fetch_add(1, Relaxed);
            account.bytes.fetch_add(bytes as u64, Relaxed);
        }
    }

    pub(crate) fn left(&self, bytes: usize) {
        for account in self.and_whole() {
            account.entries.fetch_sub(1, Relaxed);
            account.bytes.fetch_sub(bytes as u64, Relaxed);
        }
    }

    /// Gives the reason why an entry has [`left`](Self::left).
    pub(crate) fn evicted(&self) {
        for account in self.and_whole() {
            account.evictions.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        Occupancy {
            entries: self.entries.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            evictions: self.evictions.load(Relaxed),
        }
    }
}
