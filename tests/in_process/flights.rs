//! One computation in one process. Calls are polled by hand, so each order of events is exact.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Barrier,
    task::Poll::{Pending, Ready},
    thread,
};

use cachekit::{
    cache,
    testing::{Scope, TestBackend},
};

use crate::support::{Gate, Runs, SECOND, block_on, enter, on, pending, poll, with_clock};

#[derive(Clone, Copy)]
enum Then {
    Succeed,
    Fail,
    Panic,
}

#[cache(skip(runs, gate, then), ttl = 1)]
async fn gated(runs: &Runs, gate: &Gate, then: Then) -> Result<usize, usize> {
    let run = runs.next();
    gate.pass().await;
    match then {
        Then::Succeed => Ok(run),
        Then::Fail => Err(run),
        Then::Panic => panic!("the body panicked"),
    }
}

#[test]
fn waiters_get_the_leader_s_value_even_if_the_body_outlasts_the_ttl() {
    let ((clock, _scope), runs, gate) = (with_clock(), Runs::default(), Gate::closed());
    let calls: Vec<_> = (0..100).map(|_| pending(gated(&runs, &gate, Then::Succeed))).collect();
    clock.advance(2 * SECOND);
    gate.admit(1);
    assert!(calls.into_iter().all(|call| block_on(call) == Ok(1)));
    assert_eq!(block_on(gated(&runs, &gate, Then::Succeed)), Ok(1));
    let stats = gated_cache().stats();
    assert_eq!((stats.misses, stats.shared, stats.hits), (1, 99, 100));
}

#[test]
fn one_waiter_takes_over_from_a_cancelled_or_panicked_leader() {
    for cancelled in [true, false] {
        let ((_clock, _scope), runs, gate) = (with_clock(), Runs::default(), Gate::closed());
        let leader = pending(gated(&runs, &gate, Then::Panic));
        let mut waiters: Vec<_> =
            (0..10).map(|_| pending(gated(&runs, &gate, Then::Succeed))).collect();
        if cancelled {
            drop(leader);
        } else {
            gate.admit(1);
            assert!(catch_unwind(AssertUnwindSafe(|| block_on(leader))).is_err());
        }
        // The first to be woken leaves too, and strands nobody.
        drop(waiters.remove(0));
        assert!(waiters.iter_mut().all(|waiter| poll(waiter).is_pending()));
        gate.admit(1);
        assert!(waiters.into_iter().all(|waiter| block_on(waiter) == Ok(2)));
    }
}

#[test]
fn after_two_failures_the_rest_run_side_by_side() {
    let ((_clock, _scope), runs, gate) = (with_clock(), Runs::default(), Gate::closed());
    let mut calls: Vec<_> = (0..10).map(|_| pending(gated(&runs, &gate, Then::Fail))).collect();
    for (failing, running_after) in [(1, 2), (2, 10)] {
        gate.admit(1);
        assert_eq!(poll(&mut calls.remove(0)), Ready(Err(failing)));
        assert!(calls.iter_mut().all(|call| poll(call).is_pending()));
        assert_eq!(runs.count(), running_after);
    }
}

#[test]
fn a_slow_failure_leaves_a_fast_success_alone() {
    let ((_clock, _scope), runs, slow) = (with_clock(), Runs::default(), Gate::closed());
    let failing = pending(gated(&runs, &slow, Then::Fail));
    block_on(gated_entry().invalidate()).unwrap();
    assert_eq!(block_on(gated(&runs, &Gate::opened(), Then::Succeed)), Ok(2));
    slow.admit(1);
    assert_eq!(block_on(failing), Err(1));
    assert_eq!(block_on(gated(&runs, &slow, Then::Fail)), Ok(2));
}

#[test]
fn an_invalidation_detaches_the_flight() {
    let ((_clock, _scope), runs) = (with_clock(), Runs::default());
    let (first, second) = (Gate::closed(), Gate::closed());
    let (a, with_a) = (
        pending(gated(&runs, &first, Then::Succeed)),
        pending(gated(&runs, &first, Then::Succeed)),
    );
    block_on(gated_entry().invalidate()).unwrap();
    let b = pending(gated(&runs, &second, Then::Succeed));
    first.admit(1);
    assert_eq!((block_on(a), block_on(with_a)), (Ok(1), Ok(1)));
    assert_eq!(block_on(gated_entry().peek()).unwrap(), None);
    let mut c = pending(gated(&runs, &first, Then::Succeed));
    assert_eq!(poll(&mut c), Pending);
    second.admit(1);
    assert_eq!((block_on(b), block_on(c), runs.count()), (Ok(2), Ok(2), 2));
}

#[test]
fn threads_share_one_run_and_survive_its_panic() {
    #[cache(skip(runs))]
    fn panics_first(runs: &Runs) -> usize {
        let run = runs.next();
        assert!(run > 1, "the first run panics");
        run
    }
    let (scope, runs, start) = (Scope::new(), Runs::default(), Barrier::new(11));
    let call = || {
        let _scope = scope.enter();
        start.wait();
        panics_first(&runs)
    };
    let mut results: Vec<_> = thread::scope(|threads| {
        (0..11)
            .map(|_| threads.spawn(call))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|it| it.join().ok())
            .collect()
    });
    results.sort();
    assert_eq!(results, [[None].as_slice(), &[Some(2); 10]].concat());
}

#[test]
fn different_keys_never_wait_for_each_other() {
    #[cache(skip(all))]
    fn meet(all: &Barrier, n: usize) -> usize {
        all.wait();
        n
    }
    let (scope, all) = (Scope::new(), Barrier::new(100));
    thread::scope(|threads| {
        for n in 0..100 {
            let (scope, all) = (&scope, &all);
            threads.spawn(move || {
                let _scope = scope.enter();
                assert_eq!(meet(all, n), n);
            });
        }
    });
}

#[test]
fn a_key_re_entered_from_its_own_body_runs_uncached() {
    #[cache(skip(depth))]
    fn again(depth: u32) -> u32 {
        if depth == 0 { 0 } else { again(depth - 1) + 1 }
    }
    #[cache(skip(depth))]
    async fn again_async(depth: u32) -> u32 {
        futures_lite::future::yield_now().await;
        if depth == 0 { 0 } else { Box::pin(again_async(depth - 1)).await + 1 }
    }
    for builder in [cachekit::Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder);
        assert_eq!(
            [again(3), again(0), block_on(again_async(3)), block_on(again_async(0))],
            [3; 4]
        );
    }
}
