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
