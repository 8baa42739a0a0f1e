//! Stale values serve on purpose. All time is the test clock's.

use std::{
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Poll::Ready,
};

use cachekit::{
    Cache, cache,
    testing::{Scope, TestBackend, TestClock},
};

use crate::support::{
    Gate, Runs, SECOND, block_on, enter, on, pending, poll, wait_until, with_clock,
};

/// Counts a run, waits at its gate, and gives the run's number.
#[derive(Clone)]
struct Source {
    runs: Runs,
    gate: Gate,
    failing: Arc<AtomicBool>,
}

impl Source {
    /// Lets the first run through.
    fn new() -> Self {
        let source = Self { runs: Runs::default(), gate: Gate::closed(), failing: Arc::default() };
        source.gate.admit(1);
        source
    }

    async fn load(&self) -> Result<usize, String> {
        let run = self.runs.next();
        self.gate.pass().await;
        if self.failing.load(SeqCst) { Err(format!("run {run} failed")) } else { Ok(run) }
    }

    fn await_runs(&self, runs: usize) {
        wait_until("the body starts", || self.runs.count() >= runs);
        assert_eq!(self.runs.count(), runs);
    }
}

#[cache(skip(source), ttl = 10, refresh_ahead = 0.8)]
async fn ahead(source: &Source, _id: &str) -> Result<usize, String> {
    source.load().await
}

#[cache(skip(source), ttl = 10, stale_while_revalidate = 5)]
fn revalidated(source: Source) -> Result<usize, String> {
    block_on(source.load())
}

#[cache(skip(source), ttl = 10, stale_if_error = 60)]
async fn resilient(source: &Source) -> Result<usize, String> {
    source.load().await
}

#[cache(skip(source), ttl = 10, soft_timeout = 1)]
async fn impatient(source: &Source) -> Result<usize, String> {
    source.load().await
}

fn in_each_cache(test: impl Fn(&TestClock, &Source)) {
    let clock = TestClock::new();
    for builder in [Cache::builder(), on(&TestBackend::with_clock(&clock))] {
        let _scope = enter(builder.clock(&clock));
        test(&clock, &Source::new());
    }
}

#[test]
fn refresh_ahead_starts_one_refresh_and_nobody_waits() {
    in_each_cache(|clock, source| {
        let call = || block_on(ahead(source, "id"));
        assert_eq!(call(), Ok(1));
        clock.advance(7 * SECOND);
        assert_eq!((call(), ahead_cache().stats().refreshes), (Ok(1), 0));
        clock.advance(SECOND);
        assert!((0..50).all(|_| call() == Ok(1)));
        source.await_runs(2);
        source.gate.admit(1);
        wait_until("the refresh is stored", || call() == Ok(2));
        let stats = ahead_cache().stats();
        assert_eq!((stats.misses, stats.refreshes, stats.stale), (1, 1, 0));
    });
}

#[test]
fn stale_while_revalidate_serves_within_its_window_only() {
    in_each_cache(|clock, source| {
        let call = || revalidated(source.clone());
        assert_eq!(call(), Ok(1));
        clock.advance(14 * SECOND);
        assert_eq!((call(), call(), revalidated_entry().peek().unwrap()), (Ok(1), Ok(1), None));
        assert_eq!(revalidated_cache().stats().stale, 2);
        source.gate.admit(2);
        wait_until("the refresh is stored", || call() == Ok(2));
        clock.advance(15 * SECOND);
        assert_eq!(call(), Ok(3));
    });
}

#[test]
fn a_refresh_is_fenced_and_an_invalidated_value_is_never_stale() {
    in_each_cache(|clock, source| {
        revalidated(source.clone()).unwrap();
        clock.advance(11 * SECOND);
        assert_eq!(revalidated(source.clone()), Ok(1));
        source.await_runs(2);
        revalidated_entry().invalidate().unwrap();
        let other = Source { gate: Gate::opened(), ..source.clone() };
        assert_eq!(revalidated(other.clone()), Ok(3));
        source.gate.admit(1);
        wait_until("the refresh lets go of its arguments", || {
            Arc::strong_count(&source.failing) == 2
        });
        assert!((0..100).all(|_| revalidated(other.clone()) == Ok(3)));
    });
}

#[test]
fn a_fleet_refreshes_once() {
    let (clock, source) = (TestClock::new(), Source::new());
    let l2 = TestBackend::with_clock(&clock);
    let fleet = [(); 4].map(|()| Scope::with(on(&l2).clock(&clock).build().unwrap()));
    let all_get = |value| {
        fleet
            .iter()
            .filter(|process| block_on(process.wrap(ahead(&source, "id"))) == Ok(value))
            .count()
            == 4
    };
    assert!(all_get(1));
    clock.advance(8 * SECOND);
    assert!(all_get(1));
    source.await_runs(2);
    source.gate.admit(1);
    wait_until("the refresh is stored", || {
        fleet.iter().any(|process| block_on(process.wrap(ahead(&source, "id"))) == Ok(2))
    });
    clock.advance(2 * SECOND);
    assert!(all_get(2));
    assert_eq!(source.runs.count(), 2);
}

#[test]
fn with_no_local_copy_the_value_in_l2_is_served_during_the_refresh() {
    #[cache::secure(skip(source), ttl = 10, stale_while_revalidate = 5)]
    async fn sealed(source: &Source) -> Result<usize, String> {
        source.load().await
    }
    let (clock, source) = (TestClock::new(), Source::new());
    let _scope =
        enter(on(&TestBackend::with_clock(&clock)).clock(&clock).master_key("01".repeat(32)));
    assert_eq!(block_on(sealed(&source)), Ok(1));
    clock.advance(11 * SECOND);
    assert!((0..20).all(|_| block_on(sealed(&source)) == Ok(1)));
    source.gate.admit(1);
    wait_until("the refresh is stored", || block_on(sealed(&source)) == Ok(2));
    assert_eq!(source.runs.count(), 2);
}

#[test]
fn arguments_that_cannot_be_sent_make_one_caller_refresh_in_line() {
    #[cache(skip(source), ttl = 10, stale_while_revalidate = 5)]
    async fn in_line(source: Rc<Source>) -> Result<usize, String> {
        source.load().await
    }
    let ((clock, _scope), source) = (with_clock(), Rc::new(Source::new()));
    assert_eq!(block_on(in_line(source.clone())), Ok(1));
    clock.advance(11 * SECOND);
    let refreshing = pending(in_line(source.clone()));
    assert_eq!(block_on(in_line(source.clone())), Ok(1));
    source.gate.admit(1);
    assert_eq!((block_on(refreshing), block_on(in_line(source))), (Ok(2), Ok(2)));
}

#[test]
fn stale_if_error_stands_in_with_retries_spaced_out() {
    in_each_cache(|clock, source| {
        let call = || block_on(resilient(source));
        source.gate.admit(100);
        assert_eq!(call(), Ok(1));
        source.failing.store(true, SeqCst);
        clock.advance(10 * SECOND);
        assert!((0..50).all(|_| call() == Ok(1)));
        assert_eq!((source.runs.count(), resilient_cache().stats().stale), (2, 50));
        clock.advance(SECOND);
        assert_eq!((call(), source.runs.count()), (Ok(1), 3));
        clock.advance(59 * SECOND);
        assert_eq!(call(), Err("run 4 failed".to_owned()));
        source.failing.store(false, SeqCst);
        assert_eq!(call(), Ok(5));
    });
}

#[test]
fn a_value_invalidated_while_the_body_fails_does_not_stand_in() {
    let ((clock, _scope), source) = (with_clock(), Source::new());
    block_on(resilient(&source)).unwrap();
    source.failing.store(true, SeqCst);
    clock.advance(10 * SECOND);
    let failing = pending(resilient(&source));
    block_on(resilient_cache().clear()).unwrap();
    source.gate.admit(1);
    assert_eq!(block_on(failing), Err("run 2 failed".to_owned()));
}

#[test]
fn soft_timeout_serves_the_stale_value_and_lets_the_body_finish() {
    let ((clock, _scope), source) = (with_clock(), Source::new());
    assert_eq!(block_on(impatient(&source)), Ok(1));
    clock.advance(10 * SECOND);
    let mut early = pending(impatient(&source));
    source.await_runs(2);
    clock.advance(SECOND / 2);
    let mut late = pending(impatient(&source));
    clock.advance(SECOND / 2);
    assert_eq!(poll(&mut early), Ready(Ok(1)));
    assert!(poll(&mut late).is_pending());
    source.gate.admit(1);
    assert_eq!((block_on(late), source.runs.count()), (Ok(2), 2));
}

#[test]
fn within_the_soft_timeout_the_caller_gets_the_body_s_own_answer() {
    in_each_cache(|clock, source| {
        source.gate.admit(100);
        assert_eq!(block_on(impatient(source)), Ok(1));
        clock.advance(10 * SECOND);
        assert_eq!(block_on(impatient(source)), Ok(2));
        clock.advance(10 * SECOND);
        source.failing.store(true, SeqCst);
        assert_eq!(block_on(impatient(source)), Err("run 3 failed".to_owned()));
    });
}

#[test]
fn a_refresh_that_panics_leaves_the_value_and_is_not_retried_at_once() {
    #[cache(skip(runs), ttl = 10, stale_while_revalidate = 60)]
    fn brittle(runs: &Runs) -> usize {
        let run = runs.next();
        assert_ne!(run, 2, "the refresh panics");
        run
    }
    let ((clock, _scope), runs) = (with_clock(), Runs::default());
    brittle(&runs);
    clock.advance(10 * SECOND);
    assert_eq!(brittle(&runs), 1);
    wait_until("the refresh runs", || runs.count() == 2);
    assert!((0..2000).all(|_| brittle(&runs) == 1));
    clock.advance(SECOND);
    wait_until("the next refresh is stored", || {
        clock.advance(SECOND / 1000);
        brittle(&runs) == 3
    });
}

#[test]
fn a_result_that_is_not_stored_retires_the_stale_value() {
    #[cache(skip(answer), ttl = 10, none_ttl = 0, stale_if_error = 100)]
    fn session(answer: Result<Option<u8>, ()>) -> Result<Option<u8>, ()> {
        answer
    }
    #[cache(skip(answer), ttl = 10, cache_if = Option::is_some, stale_while_revalidate = 100)]
    fn record(answer: Option<u8>) -> Option<u8> {
        answer
    }
    in_each_cache(|clock, _| {
        assert_eq!((session(Ok(Some(1))), record(Some(1))), (Ok(Some(1)), Some(1)));
        clock.advance(11 * SECOND);
        assert_eq!((session(Ok(None)), session(Err(()))), (Ok(None), Err(())));
        wait_until("the refresh drops the record", || record(None).is_none());
    });
}

#[test]
fn an_argument_with_a_hidden_lifetime_refreshes_in_line() {
    #[cache(skip(runs), ttl = 10, refresh_ahead = 0.5)]
    fn borrowed(runs: &Runs, _name: std::borrow::Cow<str>) -> usize {
        runs.next()
    }
    let ((clock, _scope), runs) = (with_clock(), Runs::default());
    borrowed(&runs, "a".into());
    clock.advance(5 * SECOND);
    assert_eq!(borrowed(&runs, "a".into()), 2);
}
