//! The circuit breaker's states, and what `health` says of them.

use std::{thread, time::Duration};

use cachekit::{
    BreakerState::{Closed, HalfOpen, Open},
    Cache, ErrorKind,
    testing::{Fault, Operation, TestBackend, TestClock},
};
use cachekit_testbed::{PATIENCE, Proxy, Redis};

use crate::support::{
    Process, Source, Subject, eventually, fixed_timeout, item_cache, item_entry, patient,
};

const DOWN: Fault = Fault::Fail(ErrorKind::Unavailable);
const COOL_DOWN: Duration = Duration::from_secs(1);

struct Rig {
    clock: TestClock,
    l2: TestBackend,
    process: Process,
}

impl Rig {
    fn new() -> Self {
        let (clock, l2) = (TestClock::new(), TestBackend::new());
        let process = Process::ready(patient().clock(&clock).backend(l2.clone()));
        Self { clock, l2, process }
    }

    fn open() -> Self {
        let rig = Self::new();
        rig.l2.inject(Operation::Read, DOWN);
        rig.miss(5);
        assert_eq!(rig.process.health().breaker, Open);
        rig
    }

    fn miss(&self, times: usize) {
        for id in (0..times).map(|_| fastrand::u64(..)) {
            assert_eq!(self.process.item(&Source::default(), id), (id, 0));
        }
    }

    fn reads(&self) -> usize {
        self.l2.count(Operation::Read)
    }
}

#[test]
fn only_five_failures_in_a_row_open_it() {
    let rig = Rig::new();
    for _ in 0..3 {
        rig.l2.inject(Operation::Read, DOWN);
        rig.miss(4);
        assert_eq!(rig.process.health().breaker, Closed);
        rig.l2.heal();
        rig.miss(1);
    }
    rig.l2.inject(Operation::Read, DOWN);
    rig.miss(5);
    assert_eq!(rig.process.health().breaker, Open);
}

#[test]
fn while_it_is_open_calls_leave_l2_alone() {
    let rig = Rig::open();
    rig.miss(100);
    assert_eq!((rig.reads(), rig.l2.count(Operation::Lease)), (5, 0));
    assert_eq!(rig.process.run(|| item_cache().stats().faults), 105);
    let refusal = rig.process.run(|| item_entry(1).peek()).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::BreakerOpen);
}

#[test]
fn half_open_it_sends_one_probe_whose_answer_closes_it() {
    let rig = Rig::open();
    rig.l2.inject(Operation::Read, Fault::Stall);
    rig.clock.advance(COOL_DOWN);
    eventually("the probe has begun", || rig.l2.stalled() == 1);
    rig.clock.advance(10 * COOL_DOWN);
    rig.miss(20);
    assert_eq!((rig.process.health().breaker, rig.reads()), (HalfOpen, 6));

    rig.l2.heal();
    rig.process.wait_until_healthy();
    rig.miss(1);
    assert_eq!(rig.l2.count(Operation::Store), 1);
}

#[test]
fn a_failed_probe_opens_it_again_until_the_next() {
    let rig = Rig::open();
    for probes in 1..=3 {
        rig.clock.advance(COOL_DOWN);
        eventually("the probe has begun", || rig.reads() == 5 + probes);
        rig.process.wait_for_breaker(Open);
    }
    rig.l2.heal();
    rig.miss(1);
    assert_eq!((rig.process.health().breaker, rig.reads()), (Open, 8));
    rig.clock.advance(COOL_DOWN);
    rig.process.wait_for_breaker(Closed);
}

#[test]
fn timeouts_that_go_on_open_it() {
    let l2 = TestBackend::new();
    let process = Process::ready(fixed_timeout(Duration::from_millis(20)).backend(l2.clone()));
    l2.inject(Operation::Read, Fault::Stall);
    for id in 0..5 {
        assert_eq!(process.health().breaker, Closed);
        process.item(&Source::default(), id);
    }
    assert_ne!(process.health().breaker, Closed);
}

#[test]
fn a_server_that_refuses_an_operation_is_not_down() {
    let rig = Rig::new();
    rig.l2.inject(Operation::Read, Fault::Fail(ErrorKind::Rejected));
    rig.miss(20);
    assert_eq!((rig.process.health().breaker, rig.reads()), (Closed, 20));
}

#[test]
fn minimal_neither_opens_it_nor_heeds_it() {
    let (rig, source) = (Rig::new(), Source::default());
    rig.l2.inject(Operation::Read, DOWN);
    for id in 0..20 {
        assert_eq!(Subject::MINIMAL.get(&rig.process, &source, id), (id, 0));
    }
    assert_eq!((rig.process.health().breaker, rig.reads()), (Closed, 20));

    let rig = Rig::open();
    Subject::MINIMAL.get(&rig.process, &source, 1);
    assert_eq!(rig.reads(), 6);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_short_pause_that_times_out_many_callers_does_not_open_it() {
    let (redis, source) = (Redis::start(), Source::default());
    let proxy = Proxy::to(&redis);
    // A pause is short if it ends within `timeout`.
    let process = Process::ready(Cache::builder().timeout(PATIENCE).redis(proxy.url()));
    process.adapt_down_to(Duration::from_millis(100));
    proxy.set(cachekit_testbed::Fault::Frozen);
    thread::scope(|threads| {
        let (process, source) = (&process, &source);
        for id in 0..6 {
            threads.spawn(move || assert_eq!(process.item(source, id), (id, 0)));
        }
    });
    assert_eq!(process.run(|| item_cache().stats().faults), 6);
    assert_eq!(process.health().breaker, Closed);
}

#[test]
fn health_tells_what_is_wrong() {
    let alone = Cache::builder().build().unwrap().health();
    assert_eq!((alone.to_string().as_str(), alone.read_timeout), ("healthy", None));

    let well = Rig::new().process.health();
    assert!(well.subscribed && well.problems.is_empty());
    assert_eq!((well.breaker, well.read_timeout), (Closed, Some(PATIENCE)));

    let rig = Rig::open();
    rig.l2.fail();
    rig.process.run(|| item_entry(1).invalidate()).unwrap_err();
    eventually("the subscription has ended", || !rig.process.health().subscribed);
    let ill = rig.process.health();
    assert_eq!((ill.is_healthy(), ill.queued_invalidations), (false, 1));
    for problem in ["told to fail", "breaker is open", "not subscribed", "have not reached L2"] {
        assert!(ill.to_string().contains(problem), "{ill}");
    }
}
