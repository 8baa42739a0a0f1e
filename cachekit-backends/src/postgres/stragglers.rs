//! Writes whose callers gave up, and that the server may still carry out.
//!
//! The next write of the same key goes out on another connection. If it overtook the abandoned one,
//! an old value could replace a newer one or outlive a delete.

use std::{collections::HashSet, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

/// Each holds a connection, so there are no more than the pool has.
#[derive(Default)]
pub(super) struct Stragglers(Mutex<Vec<Arc<Straggler>>>);

struct Straggler {
    keys: HashSet<Box<str>>,
    running: watch::Sender<()>,
}

impl Stragglers {
    /// Holds back later writes of `keys` until the returned value is dropped.
    pub fn add(&self, keys: &[&str]) -> impl Send + use<> {
        let (running, until_dropped) = watch::channel(());
        if !keys.is_empty() {
            let keys = keys.iter().map(|&key| key.into()).collect();
            self.0.lock().push(Arc::new(Straggler { keys, running }));
        }
        until_dropped
    }

    pub async fn wait_for(&self, keys: &[&str]) {
        let stragglers = {
            let mut all = self.0.lock();
            all.retain(|straggler| !straggler.running.is_closed());
            all.clone()
        };
        for straggler in stragglers {
            if keys.iter().any(|&key| straggler.keys.contains(key)) {
                straggler.running.closed().await;
            }
        }
    }
}
