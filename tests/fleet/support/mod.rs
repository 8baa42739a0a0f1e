//! Members of a fleet: a [`Worker`] is a real process, and a [`Peer`] a cache in this one.

mod monitor;
mod peer;
#[path = "../../src/bin/worker/protocol.rs"]
mod protocol;
#[path = "../../src/bin/worker/tampered.rs"]
mod tampered;
mod worker;

use std::time::Duration;

use cachekit_testbed::{PATIENCE, Redis, wait_until};

pub use self::{
    monitor::commands_during,
    peer::{Peer, Way, builder, deaf, item_key},
    protocol::{Order, Settings, Status},
    worker::{Fleet, Worker},
};

/// As a lease or a wait, so long that a test which depends on its end fails.
pub const NEVER: Duration = Duration::from_secs(60 * 60);

#[track_caller]
pub fn eventually(what: &str, is_done: impl FnMut() -> bool) {
    wait_until(what, PATIENCE, is_done);
}

/// A key prefix that keeps one scenario from the entries and late messages of the one before.
pub fn new_prefix() -> String {
    format!("{:016x}:", fastrand::u64(..))
}

pub fn keys(redis: &Redis, pattern: &str) -> Vec<String> {
    redis.query(&["KEYS", pattern])
}

pub fn leases(redis: &Redis) -> Vec<String> {
    keys(redis, "*:lock")
}
