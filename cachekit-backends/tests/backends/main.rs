//! The backends, and the suite that checks them. One binary, because each costs a link.

mod conformance;
mod memory;
#[cfg(all(feature = "postgres", unix))]
mod postgres;
#[cfg(all(feature = "redis", unix))]
mod redis;
#[cfg(all(any(feature = "redb", feature = "sqlite"), unix))]
mod stores;

use std::{sync::LazyLock, time::Duration};

use cachekit_backends::{Backend, conformance::Report};
use tokio::{
    runtime::{Builder, Runtime},
    time::timeout,
};

const MINUTE: Duration = Duration::from_secs(60);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(new_runtime);

fn new_runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

/// Polls `work` as a cache does: on the caller's thread, with I/O on another. `None` past `limit`.
fn wait_at_most<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    RUNTIME.block_on(async { timeout(limit, work).await.ok() })
}

#[track_caller]
fn wait<T>(work: impl Future<Output = T>) -> T {
    wait_at_most(MINUTE * 2, work).expect("the operation hung")
}

#[track_caller]
fn put(backend: &dyn Backend, key: &str, value: &str) {
    wait(backend.set(key, value.as_bytes(), Some(MINUTE * 10))).unwrap();
}

#[track_caller]
fn read(backend: &dyn Backend, key: &str) -> Option<String> {
    wait(backend.get(key)).unwrap().map(|stored| String::from_utf8(stored.bytes).unwrap())
}

/// Runs the suite, which limits the time of each check itself.
fn examine(backend: &dyn Backend) -> Report {
    RUNTIME.block_on(cachekit_backends::conformance::run(backend))
}

#[track_caller]
fn assert_conforms(backend: &dyn Backend) {
    let report = examine(backend);
    assert!(report.passed(), "{report}");
}
