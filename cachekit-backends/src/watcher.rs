//! A way to hear of every key that a store is given.

use std::{
    fmt,
    sync::{Arc, Weak},
};

/// What [`Backend::watch_writes`](crate::Backend::watch_writes) reports to.
#[derive(Clone)]
pub struct Watcher(Weak<dyn Fn(&str) + Send + Sync>);

impl Watcher {
    /// Calls `hear`, which must be quick, for as long as something else keeps it alive.
    pub fn new(hear: &Arc<impl Fn(&str) + Send + Sync + 'static>) -> Self {
        Self(Arc::downgrade(hear) as _)
    }

    /// Reports that `key` is about to get a value.
    pub fn tell(&self, key: &str) {
        if let Some(hear) = self.0.upgrade() {
            hear(key);
        }
    }

    /// Whether anything still listens. If not, a backend may forget this watcher.
    pub fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
