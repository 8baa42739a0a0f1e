use std::{
    env,
    pin::Pin,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use cachekit::{
    Cache, CacheBuilder,
    testing::{Scope, ScopeGuard, TestBackend, TestClock},
};
pub use cachekit_tests::stores::patient;
pub use futures_lite::future::block_on;
use tokio::sync::Semaphore;

pub const SECOND: Duration = Duration::from_secs(1);
/// The unit for a TTL in L2 on a test clock: the real time that a write takes comes off it too.
pub const HOUR: Duration = Duration::from_secs(3600);

/// Counts the runs of a body.
#[derive(Clone, Default)]
pub struct Runs(Arc<AtomicUsize>);

impl Runs {
    /// Counts a run, and gives its number, from 1.
    pub fn next(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Holds bodies up until the test lets them through, in order of arrival.
#[derive(Clone)]
pub struct Gate(Arc<Semaphore>);

impl Gate {
    pub fn closed() -> Self {
        Self(Arc::new(Semaphore::new(0)))
    }

    pub fn opened() -> Self {
        Self(Arc::new(Semaphore::new(1 << 20)))
    }

    pub fn admit(&self, bodies: usize) {
        self.0.add_permits(bodies);
    }

    pub async fn pass(&self) {
        self.0.acquire().await.unwrap().forget();
    }
}

/// Starts a call, and checks that it has to wait.
#[track_caller]
pub fn pending<F: Future>(call: F) -> Pin<Box<F>> {
    let mut call = Box::pin(call);
    assert!(poll(&mut call).is_pending(), "the call should have to wait");
    call
}

pub fn poll<F: Future>(call: &mut Pin<Box<F>>) -> Poll<F::Output> {
    call.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

pub fn wait_until(what: &str, is_done: impl FnMut() -> bool) {
    cachekit_testbed::wait_until(what, cachekit_testbed::PATIENCE, is_done);
}

/// Whether this process runs only the test `name`. If not, runs it in one that does.
pub fn is_alone(name: &str) -> bool {
    is_alone_with(name, &[])
}

/// [`is_alone`], with these environment variables.
pub fn is_alone_with(name: &str, variables: &[(&str, &str)]) -> bool {
    if env::var_os("CACHEKIT_TEST_ALONE").is_some() {
        return true;
    }
    let mut alone = Command::new(env::current_exe().unwrap());
    alone.envs(variables.iter().copied());
    let output = alone
        .args(["--exact", name, "--include-ignored"])
        .env("CACHEKIT_TEST_ALONE", "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && report.contains("1 passed"), "{report}{log}");
    false
}

pub fn enter(builder: CacheBuilder) -> ScopeGuard {
    Scope::with(builder.build().unwrap()).enter()
}

pub fn with_clock() -> (TestClock, ScopeGuard) {
    let clock = TestClock::new();
    let scope = enter(Cache::builder().clock(&clock));
    (clock, scope)
}

/// A cache on `l2` that a busy machine cannot make time out.
pub fn on(l2: &TestBackend) -> CacheBuilder {
    patient().backend(l2.clone())
}
