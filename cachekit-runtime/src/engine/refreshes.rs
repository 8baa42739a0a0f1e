//! The refreshes of one cache that run in the background, so that `shutdown` can wait for them.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use event_listener::Event;
use parking_lot::Mutex;

use crate::executor::Io;

#[derive(Default)]
pub(crate) struct Refreshes {
    /// How many have begun, and the numbers of those that have not ended.
    running: Mutex<(u64, BTreeSet<u64>)>,
    ended: Event,
}

/// Counts as a refresh until it is dropped.
pub(crate) struct Refresh(Arc<Refreshes>, u64);

impl Refreshes {
    pub(crate) fn begin(self: &Arc<Self>) -> Refresh {
        let (begun, running) = &mut *self.running.lock();
        *begun += 1;
        running.insert(*begun);
        Refresh(self.clone(), *begun)
    }

    /// Waits for those that have begun by now, for `limit` at most.
    pub(crate) async fn wait(&self, limit: Duration) {
        let (last, deadline) = (self.running.lock().0, Instant::now() + limit);
        loop {
            let ended = self.ended.listen();
            let left = self.running.lock().1.range(..=last).count();
            if left == 0 {
                return;
            }
            let Ok(io) = Io::get() else { return };
            if io.until(deadline, ended).await.is_none() {
                return tracing::warn!(
                    target: "cachekit",
                    "{left} refreshes were still running after `drain_timeout`, and may not be stored",
                );
            }
        }
    }
}

impl Drop for Refresh {
    fn drop(&mut self) {
        self.0.running.lock().1.remove(&self.1);
        self.0.ended.notify(usize::MAX);
    }
}
