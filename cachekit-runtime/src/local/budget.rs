//! The memory that the decoded results of all of a cache's functions share.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::RwLock;

/// A table that draws on a [`Budget`].
pub(crate) trait Tenant: Send + Sync {
    fn weight(&self) -> usize;
    /// `false` if it is empty.
    fn evict_one(&self) -> bool;
}

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    tenants: RwLock<Vec<Weak<dyn Tenant>>>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0), tenants: RwLock::default() }
    }

    pub(crate) fn admit(&self, tenant: Weak<dyn Tenant>) {
        self.tenants.write().push(tenant);
    }

    /// Whether one value of `weight` may be kept: it must not push out most of the others.
    pub(crate) fn fits(&self, weight: usize) -> bool {
        weight <= self.limit / 2
    }

    /// Takes `weight`, evicting from the heaviest table first, so that an idle function cannot keep
    /// a busy one out.
    pub(crate) fn reserve(&self, weight: usize) {
        self.used.fetch_add(weight, Relaxed);
        while self.used.load(Relaxed) > self.limit
            && self.heaviest().is_some_and(|table| table.evict_one())
        {}
    }

    pub(crate) fn release(&self, weight: usize) {
        self.used.fetch_sub(weight, Relaxed);
    }

    fn heaviest(&self) -> Option<Arc<dyn Tenant>> {
        let tenants = self.tenants.read();
        tenants
            .iter()
            .filter_map(Weak::upgrade)
            .max_by_key(|table| table.weight())
            .filter(|table| table.weight() > 0)
    }
}
