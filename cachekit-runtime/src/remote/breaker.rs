//! The circuit breaker's states. `link` feeds it and runs its probes.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{clock::Moment, stats::breaker::BreakerState};

/// Failures in a row that open the breaker.
const FAILURES: u32 = 5;

#[derive(Default)]
struct Streak {
    state: BreakerState,
    failures: u32,
    /// When the first of them began.
    since: Option<Moment>,
}

#[derive(Default)]
pub(crate) struct Breaker {
    /// `false` while closed with no failures, which spares healthy operations the lock.
    troubled: AtomicBool,
    streak: Mutex<Streak>,
}

impl Breaker {
    pub(crate) fn state(&self) -> BreakerState {
        if self.troubled.load(Relaxed) { self.streak.lock().state } else { BreakerState::Closed }
    }

    /// The backend answered. Returns whether that closed the breaker.
    pub(crate) fn answered(&self) -> bool {
        if !self.troubled.load(Relaxed) {
            return false;
        }
        let mut streak = self.streak.lock();
        self.troubled.store(false, Relaxed);
        std::mem::take(&mut *streak).state != BreakerState::Closed
    }

    /// An operation that `began` failed. The breaker opens only once failures have gone on for
    /// `sustained`: one pause times out many callers at once, and is no outage. Returns whether
    /// this opened it.
    pub(crate) fn failed(&self, began: Moment, now: Moment, sustained: Duration) -> bool {
        let mut streak = self.streak.lock();
        self.troubled.store(true, Relaxed);
        streak.failures = streak.failures.saturating_add(1);
        let lasted = now.since(*streak.since.get_or_insert(began));
        let opens = streak.state == BreakerState::Closed
            && streak.failures >= FAILURES
            && lasted >= sustained;
        if opens {
            streak.state = BreakerState::Open;
        }
        opens
    }

    /// Moves between open and half-open. `false` if the breaker has closed meanwhile.
    pub(crate) fn shift(&self, to: BreakerState) -> bool {
        let mut streak = self.streak.lock();
        let tripped = streak.state != BreakerState::Closed;
        if tripped {
            streak.state = to;
        }
        tripped
    }
}
