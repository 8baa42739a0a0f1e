//! Programs that finish without the attribute finish with it.

use std::{
    sync::{Arc, Barrier, mpsc},
    thread,
};

use cachekit::{
    Cache, CacheBuilder, Error, cache,
    testing::{Scope, TestBackend, TestClock},
};
use cachekit_testbed::PATIENCE;
use rayon::{ThreadPool, ThreadPoolBuilder, prelude::*};

use crate::support::{
    Gate, Runs, SECOND, block_on, enter, is_alone, on, pending, poll, wait_until,
};

/// Runs `program` with no shared tier and with one, and fails if it hangs.
fn assert_finishes(program: fn(&Scope)) {
    // The wait for a lease must not be what ends it.
    for builder in [Cache::builder(), on(&TestBackend::new())] {
        assert_finishes_on(builder.longest_wait("1h"), program);
    }
}

fn assert_finishes_on(builder: CacheBuilder, program: fn(&Scope)) {
    let (scope, (done, outcome)) = (Scope::with(builder.build().unwrap()), mpsc::channel());
    thread::spawn(move || {
        let _inside = scope.enter();
        program(&scope);
        done.send(())
    });
    outcome.recv_timeout(PATIENCE).expect("it should finish, with no panic");
}

fn pool(scope: &Scope, threads: usize) -> ThreadPool {
    let scope = scope.clone();
    let builder = ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20);
    builder.start_handler(move |_| std::mem::forget(scope.enter())).build().unwrap()
}

#[test]
fn a_body_that_uses_rayon_can_be_called_from_rayon() {
    #[cache]
    fn sum(n: u64) -> u64 {
        (0..64).into_par_iter().inspect(|_| thread::yield_now()).map(|it| it * n).sum()
    }
    assert_finishes(|scope| {
        let pool = pool(scope, 8);
        for round in 0..30 {
            let keys = (0..200u64).into_par_iter().map(|it| 4 * round + it % 4);
            pool.install(|| keys.for_each(|n| assert_eq!(sum(n), 2016 * n)));
        }
    });
}

/// The worker that has the second half of the body calls the body's own key, as it would after stealing
/// a job from the caller's loop.
#[test]
fn a_worker_does_not_wait_for_a_body_that_it_is_a_part_of() {
    #[cache(skip(stolen))]
    fn halves(stolen: Option<&Barrier>) -> u32 {
        if let Some(stolen) = stolen {
            rayon::join(|| stolen.wait(), || (stolen.wait(), halves(None)));
        }
        7
    }
    #[cache(skip(pool))]
    fn from_outside(pool: Option<&ThreadPool>) -> u32 {
        pool.map_or(7, |pool| pool.install(|| from_outside(None)))
    }
    assert_finishes(|scope| {
        let pool = pool(scope, 2);
        assert_eq!(pool.install(|| halves(Some(&Barrier::new(2)))), 7);
        assert_eq!(from_outside(Some(&pool)), 7);
    });
}

#[test]
fn a_worker_that_cannot_see_why_it_waits_gives_up_after_the_longest_wait() {
    #[cache(skip(other))]
    fn across(other: Option<&ThreadPool>) -> u32 {
        other.map_or(7, |other| other.install(|| across(None)))
    }
    assert_finishes_on(Cache::builder().longest_wait("10ms"), |scope| {
        let (one, other) = (pool(scope, 1), pool(scope, 1));
        assert_eq!(one.install(|| across(Some(&other))), 7);
    });
}

#[cache(skip(runs, arrived))]
fn slow(runs: &Runs, arrived: &Runs, callers: usize) -> usize {
    wait_until("all have called", || arrived.count() == callers);
    // Not for order: a caller that gave up would do so meanwhile.
    thread::sleep(SECOND * 3 / 2);
    runs.next()
}

#[test]
fn a_slow_body_runs_once_for_threads_and_for_workers() {
    fn call(runs: &Runs, arrived: &Runs) -> usize {
        arrived.next();
        slow(runs, arrived, 4)
    }
    assert_finishes_on(Cache::builder().longest_wait("1ms"), |scope| {
        let (runs, arrived) = (Runs::default(), Runs::default());
        thread::scope(|threads| {
            for _ in 0..4 {
                threads.spawn(|| {
                    let _inside = scope.enter();
                    assert_eq!(call(&runs, &arrived), 1);
                });
            }
        });
    });
    assert_finishes_on(Cache::builder().longest_wait("1h"), |scope| {
        let (runs, arrived) = (Runs::default(), Runs::default());
        assert_eq!(pool(scope, 4).broadcast(|_| call(&runs, &arrived)), [1; 4]);
    });
}

#[test]
fn threads_whose_bodies_call_each_other_s_keys_finish() {
    #[cache(skip(all))]
    fn ring(key: usize, size: usize, all: Option<&Barrier>) -> usize {
        if let Some(all) = all {
            all.wait();
            assert_eq!(ring((key + 1) % size, size, None), (key + 1) % size);
        }
        key
    }
    #[cache(skip(all))]
    async fn ring_async(key: usize, size: usize, all: Option<&Barrier>) -> usize {
        if let Some(all) = all {
            all.wait();
            // Through another function, which the circle has to be followed across.
            assert_eq!(Box::pin(relay((key + 1) % size, size)).await, (key + 1) % size);
        }
        key
    }
    #[cache]
    async fn relay(key: usize, size: usize) -> usize {
        ring_async(key, size, None).await
    }
    assert_finishes(|scope| {
        for size in [2, 5] {
            let all = &Barrier::new(size);
            thread::scope(|threads| {
                for key in 0..size {
                    threads.spawn(move || {
                        let _inside = scope.enter();
                        assert_eq!(ring(key, size, Some(all)), key);
                        assert_eq!(block_on(ring_async(key, size, Some(all))), key);
                    });
                }
            });
        }
    });
}

#[cache(skip(gate, runs))]
async fn crossing(gate: Option<&Gate>, runs: &Runs, key: u32) -> u32 {
    runs.next();
    if let Some(gate) = gate {
        gate.pass().await;
        Box::pin(crossing(None, runs, 1 - key)).await;
    }
    key
}

#[test]
fn tasks_whose_bodies_call_each_other_s_keys_finish() {
    let (_scope, gate, runs) = (Scope::new().enter(), Gate::closed(), Runs::default());
    let [mut a, mut b] = [0, 1].map(|key| pending(crossing(Some(&gate), &runs, key)));
    gate.admit(2);
    assert!(poll(&mut a).is_pending());
    assert_eq!((poll(&mut b), poll(&mut a), runs.count()), (1.into(), 0.into(), 3));
}

#[test]
fn calls_side_by_side_in_one_body_still_share_a_run() {
    #[cache(skip(runs))]
    async fn inner(runs: &Runs) -> usize {
        futures_lite::future::yield_now().await;
        runs.next()
    }
    #[cache(skip(runs))]
    fn outer(runs: &Runs) -> (usize, usize) {
        block_on(futures_lite::future::zip(inner(runs), inner(runs)))
    }
    let _scope = Scope::new().enter();
    assert_eq!(outer(&Runs::default()), (1, 1));
}

fn join_async_and_blocking(_: &Scope) {
    let keys = cachekit::default_cache().namespace("keys");
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let (began, go_on) = (Gate::closed(), Gate::closed());
    let awaited = keys.get_or_compute("key", async || {
        began.admit(1);
        go_on.pass().await;
        Ok::<_, Error>(1)
    });
    let blocking = async {
        began.pass().await;
        let value = keys.blocking().get_or_compute("key", || Ok::<_, Error>(2));
        go_on.admit(1);
        value
    };
    let (awaited, blocking) = runtime.block_on(futures_lite::future::zip(awaited, blocking));
    assert_eq!(blocking.unwrap(), 2);
    // A source of truth gives every caller the value that it stored.
    let has_source = cachekit::snapshot().caches[0].tiers.iter().any(|it| it.name == "source");
    assert_eq!(awaited.unwrap(), if has_source { 2 } else { 1 });
}

#[test]
fn a_blocking_call_does_not_wait_for_a_task_on_its_own_thread() {
    assert_finishes(join_async_and_blocking);
    let with_source = crate::support::patient().source(TestBackend::new());
    assert_finishes_on(with_source.longest_wait("1h"), join_async_and_blocking);
}

#[test]
fn recursion_goes_ten_thousand_deep_on_a_main_thread_s_stack() {
    #[cache(cache = "deep")]
    fn depth(n: u32) -> u32 {
        if n == 0 { 0 } else { depth(n - 1) + 1 }
    }
    #[cache::local(cache = "deep")]
    async fn depth_async(n: u32) -> u32 {
        if n == 0 { 0 } else { Box::pin(depth_async(n - 1)).await + 1 }
    }
    if is_alone("liveness::recursion_goes_ten_thousand_deep_on_a_main_thread_s_stack") {
        cachekit::register("deep", Cache::builder().build().unwrap()).unwrap();
        let on_stack = |bytes, work: fn() -> u32| {
            thread::Builder::new().stack_size(bytes).spawn(work).unwrap().join().unwrap()
        };
        assert_eq!(on_stack(600 * 10_000 + (128 << 10), || depth(10_000)), 10_000);
        assert_eq!(on_stack(8 << 20, || block_on(depth_async(10_000))), 10_000);
    }
}

#[test]
fn a_refresh_has_as_much_stack_as_a_main_thread() {
    #[cache(skip(runs), ttl = 1, stale_while_revalidate = 60)]
    fn hungry(runs: Runs) -> usize {
        std::hint::black_box(&mut [0u8; 7 << 20]);
        runs.next()
    }
    if is_alone("liveness::a_refresh_has_as_much_stack_as_a_main_thread") {
        let program = || {
            let (clock, runs) = (TestClock::new(), Runs::default());
            let _scope = enter(Cache::builder().clock(&clock));
            assert_eq!(hungry(runs.clone()), 1);
            clock.advance(SECOND);
            wait_until("the refresh is stored", || hungry(runs.clone()) == 2);
        };
        thread::Builder::new().stack_size(8 << 20).spawn(program).unwrap().join().unwrap();
    }
}

#[test]
fn shutdown_waits_for_refreshes_within_its_limit() {
    #[cache(skip(runs, gate), ttl = "1h", stale_while_revalidate = "1d")]
    async fn rate(runs: Runs, gate: Gate) -> usize {
        gate.pass().await;
        runs.next()
    }
    for (limit, finishes) in [("1h", true), ("10ms", false)] {
        let (clock, runs) = (TestClock::new(), Runs::default());
        let l2 = TestBackend::with_clock(&clock);
        let _scope = enter(on(&l2).clock(&clock).drain_timeout(limit));
        let (cache, gate) = (cachekit::default_cache(), Gate::closed());
        assert_eq!(block_on(rate(runs.clone(), Gate::opened())), 1);
        clock.advance(3600 * SECOND);
        assert_eq!(block_on(rate(runs.clone(), gate.clone())), 1);
        if finishes {
            let shutdown = pending(cache.shutdown());
            gate.admit(1);
            block_on(shutdown).unwrap();
            let _next_run = enter(on(&l2).clock(&clock));
            assert_eq!(block_on(rate_entry().peek()).unwrap(), Some(2));
        } else {
            block_on(cache.shutdown()).unwrap();
            assert_eq!(runs.count(), 1);
            gate.admit(1);
        }
    }
}

mod at_the_end {
    use super::*;

    macro_rules! functions {
        ($($name:ident $entry:ident $cache:ident $attribute:meta;)*) => {
            $(#[$attribute] fn $name(n: u32) -> String { n.to_string() })*

            /// A hit, a miss and an invalidation of each function.
            fn use_the_caches(n: u32) {
                $(assert_eq!([$name(0), $name(n), $name(n)], [0, n, n].map(|n| n.to_string()));
                $entry(n).invalidate().unwrap();
                assert_eq!($entry(n).peek().unwrap(), None);
                $entry(n).set("set".into()).unwrap();
                $cache().clear().unwrap();
                assert_eq!($cache().stats().faults, 0);)*
                let keys = cachekit::named("shared").unwrap().blocking().namespace("keys");
                assert_eq!(keys.update("count", |count: Option<u32>| count.map_or(n, |_| n)).unwrap(), n);
            }
        };
    }

    functions! {
        plain plain_entry plain_cache cache(cache = "own");
        local local_entry local_cache cache::local(cache = "own", capacity = 1);
        jittered jittered_entry jittered_cache cache::production(cache = "own", tags("{n}"));
        shared shared_entry shared_cache cache::production(cache = "shared");
    }

    fn register(shared: CacheBuilder) {
        cachekit::register("own", Cache::builder().build().unwrap()).unwrap();
        cachekit::register("shared", shared.build().unwrap()).unwrap();
    }

    struct Last(Arc<Runs>);

    impl Drop for Last {
        fn drop(&mut self) {
            use_the_caches(2);
            self.0.next();
        }
    }

    fn use_from_destructors() {
        thread_local!(static LAST: std::cell::OnceCell<Last> = const { std::cell::OnceCell::new() });
        let done = Arc::new(Runs::default());
        // Destructors run in reverse, so the library's are gone first unless it was never used.
        for is_used in [true, false] {
            let done = done.clone();
            let program = move || {
                LAST.with(|last| _ = last.set(Last(done)));
                if is_used {
                    use_the_caches(1);
                }
            };
            thread::spawn(program).join().unwrap();
        }
        assert_eq!(done.count(), 2);
    }

    #[test]
    fn of_a_thread_the_cache_still_works() {
        if is_alone("liveness::at_the_end::of_a_thread_the_cache_still_works") {
            register(on(&TestBackend::new()));
            use_from_destructors();
        }
    }

    #[test]
    #[ignore = "needs redis-server: run `cargo xtask test`"]
    fn of_a_thread_redis_still_works() {
        if is_alone("liveness::at_the_end::of_a_thread_redis_still_works") {
            let redis = cachekit_testbed::Redis::start();
            register(crate::support::patient().redis(redis.url()));
            use_from_destructors();
        }
    }

    #[test]
    #[cfg(unix)]
    #[allow(unsafe_code)]
    fn of_the_process_the_cache_still_works() {
        unsafe extern "C" {
            safe fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
        }
        extern "C" fn handler() {
            use_the_caches(2);
            // What `is_alone` looks for, since the harness does not get to report.
            std::io::Write::write_all(&mut std::io::stdout(), b"1 passed\n").unwrap();
        }
        if is_alone("liveness::at_the_end::of_the_process_the_cache_still_works") {
            register(on(&TestBackend::new()));
            use_the_caches(1);
            assert_eq!(atexit(handler), 0);
            std::process::exit(0);
        }
    }
}
