//! Calling a function with many keys, and counting how often its body ran.

use std::{
    hint::black_box,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::runtime::{Builder, Runtime};

static BODIES: AtomicUsize = AtomicUsize::new(0);

/// Calls one function with each key, and checks each result.
pub type Contestant = fn(&[u64]);

/// The body of every `fn(u64) -> u64`, and a part of the others.
pub fn body(key: u64) -> u64 {
    BODIES.fetch_add(1, Relaxed);
    !key
}

/// How often [`body`] runs during `work`, on any thread.
pub fn bodies_during(work: impl FnOnce()) -> usize {
    let before = BODIES.load(Relaxed);
    work();
    BODIES.load(Relaxed) - before
}

pub fn only_hits(work: impl FnOnce()) {
    assert_eq!(bodies_during(work), 0, "a body ran during the hits");
}

pub fn call_each(keys: &[u64], function: impl Fn(u64) -> u64) {
    for &key in keys {
        assert_eq!(function(black_box(key)), !key);
    }
}

pub fn await_each(keys: &[u64], function: impl AsyncFn(u64) -> u64) {
    block_on(async {
        for &key in keys {
            assert_eq!(function(black_box(key)).await, !key);
        }
    });
}

/// On a runtime of this thread's own.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local! {
        static RUNTIME: Runtime =
            Builder::new_current_thread().enable_all().build().expect("a runtime starts");
    }
    RUNTIME.with(|runtime| runtime.block_on(future))
}

/// `calls` calls that take each of the keys equally often, in a random order.
pub fn shuffled(keys: usize, calls: usize, seed: u64) -> Vec<u64> {
    let mut order: Vec<u64> = (0..keys as u64).cycle().take(calls).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    order
}
