//! The memory and the number of entries that the decoded results of a cache's functions share.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::RwLock;

/// A table that draws on a [`Budget`].
pub(super) trait Tenant: Send + Sync {
    fn weight(&self) -> usize;
    fn entries(&self) -> usize;
    /// `false` if it is empty.
    fn evict_one(&self) -> bool;
}

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    max_entries: usize,
    entries: AtomicUsize,
    tenants: RwLock<Vec<Weak<dyn Tenant>>>,
}

impl Budget {
    pub(crate) fn new(limit: usize, max_entries: Option<usize>) -> Self {
        Self {
            limit,
            used: AtomicUsize::new(0),
            max_entries: max_entries.unwrap_or(usize::MAX),
            entries: AtomicUsize::new(0),
            tenants: RwLock::default(),
        }
    }

    pub(super) fn admit(&self, tenant: Weak<dyn Tenant>) {
        self.tenants.write().push(tenant);
    }

    /// Whether one value of `weight` may be kept: it must not push out most of the others.
    pub(super) fn fits(&self, weight: usize) -> bool {
        weight <= self.limit / 2
    }

    /// Takes one entry of `weight`, and makes room for the weight.
    pub(super) fn reserve(&self, weight: usize) {
        self.entries.fetch_add(1, Relaxed);
        self.used.fetch_add(weight, Relaxed);
        while self.used.load(Relaxed) > self.limit && self.evict_by(|table| table.weight()) {}
    }

    pub(super) fn release(&self, weight: usize) {
        self.entries.fetch_sub(1, Relaxed);
        self.used.fetch_sub(weight, Relaxed);
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.entries.load(Relaxed) > self.max_entries
    }

    pub(super) fn thin_out(&self) {
        while self.is_crowded() && self.evict_by(|table| table.entries()) {}
    }

    /// Evicts from the largest table, so that an idle function cannot keep a busy one out.
    fn evict_by(&self, size: fn(&dyn Tenant) -> usize) -> bool {
        let largest =
            self.tenants.read().iter().filter_map(Weak::upgrade).max_by_key(|table| size(&**table));
        let evict = |table: Arc<dyn Tenant>| size(&*table) > 0 && table.evict_one();
        // The largest may hold nothing but the value that is on its way in.
        largest.is_some_and(evict) || {
            let tenants = self.tenants.read().clone();
            tenants.iter().filter_map(Weak::upgrade).any(evict)
        }
    }
}
