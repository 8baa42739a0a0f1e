//! Logging a repeated fault at a limited rate.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The least time between two lines.
const QUIET: Duration = Duration::from_secs(60);

/// Lets one log line through each minute, and counts the rest.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    logged: Option<Duration>,
    suppressed: u64,
}

impl Throttle {
    /// If a line may be logged now, how many were suppressed since the last.
    pub fn pass(&self) -> Option<u64> {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        self.pass_at(START.elapsed())
    }

    /// As [`pass`](Self::pass), by the caller's own monotonic clock.
    pub fn pass_at(&self, now: Duration) -> Option<u64> {
        let mut state = self.0.lock();
        if state.logged.is_some_and(|logged| now.saturating_sub(logged) < QUIET) {
            state.suppressed += 1;
            return None;
        }
        state.logged = Some(now);
        Some(std::mem::take(&mut state.suppressed))
    }
}
