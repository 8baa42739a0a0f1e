//! Waiting for a condition in place of a fixed sleep.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

/// A timeout that only a real failure reaches, even on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `is_done` until it holds. Past `timeout` it panics, naming `what`.
#[track_caller]
pub fn wait_until(what: &str, timeout: Duration, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    loop {
        // Read before the poll, so that the last poll is made after the timeout.
        let is_late = began.elapsed() > timeout;
        if is_done() {
            return;
        }
        assert!(!is_late, "waited {timeout:?} in vain until {what}");
        sleep(Duration::from_millis(10));
    }
}

/// Checks a promise of promptness. `attempt` plays a scene from its start, and gives the time that
/// the part in question took. Load can only add to that, so one attempt within `limit` shows it.
#[track_caller]
pub fn assert_can_be_within(limit: Duration, mut attempt: impl FnMut() -> Duration) {
    let (began, mut times) = (Instant::now(), Vec::new());
    while times.last().is_none_or(|took| *took > limit) {
        assert!(began.elapsed() < 3 * PATIENCE, "it took {times:?}, never {limit:?} or less");
        times.push(attempt());
    }
}
