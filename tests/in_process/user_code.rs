//! Results whose `Clone` or `Drop` uses the cache, blocks or panics.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
};

use cachekit::{Cache, cache, testing::Scope};
use cachekit_testbed::PATIENCE;

use crate::support::{Runs, enter};

/// Runs its closure when it is dropped.
struct Parting(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Drop for Parting {
    fn drop(&mut self) {
        self.0.get_mut().unwrap().take().unwrap()();
    }
}

#[cache::local(capacity = 1, skip(last_act))]
fn parting(key: u32, last_act: Box<dyn FnOnce() + Send>) -> Arc<Parting> {
    Arc::new(Parting(Mutex::new(Some(last_act))))
}

#[cache(skip(runs))]
fn plain(runs: &Runs, key: u32) -> u32 {
    runs.next();
    key
}

#[test]
fn no_lock_is_held_while_an_evicted_result_is_dropped() {
    let (scope, (finished, outcome)) = (Scope::new(), mpsc::channel());
    let _inside = scope.enter();
    // Enough keys to meet every lock.
    let use_the_cache = move || {
        let (done, waited) = mpsc::channel();
        thread::spawn(move || {
            let _inside = scope.enter();
            (0..2000).for_each(|key| _ = plain(&Runs::default(), key));
            done.send(())
        });
        finished.send(waited.recv_timeout(PATIENCE)).unwrap();
    };
    parting(1, Box::new(use_the_cache));
    parting(2, Box::new(|| ()));
    assert_eq!(outcome.try_recv(), Ok(Ok(())));
}

#[test]
fn a_panicking_drop_reaches_no_caller_and_leaks_no_room() {
    let (_scope, runs) = (enter(Cache::builder().max_entries(3)), Runs::default());
    (0..10).for_each(|key| _ = parting(key, Box::new(|| panic!("in a drop"))));
    let decoded = || cachekit::snapshot().caches[0].namespaces[0].usage.decoded.entries;
    assert_eq!(decoded(), 1);
    (0..10).for_each(|key| _ = plain(&runs, key));
    assert_eq!(decoded(), 3);
}

#[test]
fn a_call_from_inside_clone_runs_uncached() {
    struct Nested(u32);
    impl Clone for Nested {
        fn clone(&self) -> Self {
            Self(self.0.checked_sub(1).map_or(0, |less| nested(less).0 + 1))
        }
    }
    #[cache::local(cache = "nested")]
    fn nested(depth: u32) -> Nested {
        Nested(depth)
    }
    // Outside any scope, so that hits take the fast path.
    cachekit::register("nested", Cache::builder().build().unwrap()).unwrap();
    let (done, waited) = mpsc::channel();
    thread::spawn(move || done.send([nested(2).0, nested(2).0, nested(3).0, nested(3).0]));
    assert_eq!(waited.recv_timeout(PATIENCE), Ok([2, 2, 3, 3]));
    assert_eq!(nested_cache().stats().hits, 2);
}
