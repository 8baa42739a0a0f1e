//! Invalidations that could not reach L2.

use std::time::{Duration, Instant};

use cachekit::{
    Cache, ErrorKind,
    testing::{Fault, Operation, TestBackend, TestClock},
};
use cachekit_testbed::{Proxy, Redis, assert_can_be_within};

use crate::support::{
    Invalidation, KEY_A, Process, Source, Subject, eventually, item_entry, patient, stored,
};

/// It does not open the breaker, which would hide whether reads keep away by themselves.
const REFUSED: Fault = Fault::Fail(ErrorKind::Rejected);
const QUEUE: u64 = 10_000;

fn refuse_writes(l2: &TestBackend) {
    l2.inject(Operation::Delete, REFUSED);
    l2.inject(Operation::Store, REFUSED);
}

fn wait_for_replay(process: &Process) {
    eventually("the queue is empty", || process.health().queued_invalidations == 0);
}

#[test]
fn each_kind_holds_locally_and_is_replayed() {
    let mut cases = Vec::new();
    for subject in [Subject::DEFAULT, Subject::MINIMAL, Subject::SECURE] {
        for how in Invalidation::EACH {
            let (l2, source) = (TestBackend::new(), Source::default());
            let [process, other] = [l2.clone(), l2.peer()]
                .map(|l2| Process::ready(patient().master_key(KEY_A).backend(l2)));
            subject.get(&process, &source, 1);
            source.change();
            refuse_writes(&l2);

            let error = subject.invalidate(&process, how, (1, 1)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Rejected);
            assert!(error.to_string().contains("queued"), "{error}");
            assert_eq!(subject.get(&other, &source, 1), (1, 0), "L2 still has the old value");
            assert!(!matches!(process.run(|| (subject.entry)(1).peek()), Ok(Some(_))), "{how:?}");
            assert_eq!(subject.get(&process, &source, 1), (1, 1), "{how:?}");
            l2.heal();
            cases.push((subject, how, source, process, other));
        }
    }
    for (subject, how, source, process, other) in cases {
        wait_for_replay(&process);
        eventually(&format!("{how:?} has arrived"), || subject.get(&other, &source, 1) == (1, 1));
        assert_eq!(subject.get(&process, &source, 1), (1, 1));
    }
}

#[test]
fn other_entries_use_l2_meanwhile() {
    let l2 = TestBackend::new();
    let process = Process::on(&l2);
    l2.inject(Operation::Delete, REFUSED);
    process.run(|| item_entry(1).invalidate()).unwrap_err();
    process.wait_until_sharing_with(&Process::on(&l2.peer()));
    assert_eq!(process.health().queued_invalidations, 1);
}

#[test]
fn a_message_that_was_not_sent_is_replayed_too() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let (process, other) = (Process::on(&l2), Process::on(&l2.peer()));
    other.item(&source, 1);
    source.change();
    l2.inject(Operation::Publish, REFUSED);
    process.run(|| item_entry(1).invalidate()).unwrap_err();
    assert_eq!(other.item(&source, 1), (1, 0));
    l2.heal();
    eventually("the copy is dropped", || other.item(&source, 1) == (1, 1));
}

/// Overflows the queue during an outage, and gives its length afterwards.
fn overflow(how: Invalidation) -> usize {
    let (clock, l2, source) = (TestClock::new(), TestBackend::new(), Source::default());
    let process = Process::ready(patient().clock(&clock).backend(l2.clone()));
    let other = Process::on(&l2.peer());
    other.item(&source, 0);
    let key = other.run(|| item_entry(0).key()).unwrap();
    source.change();

    l2.inject(Operation::Delete, Fault::Fail(ErrorKind::Unavailable));
    for id in 0..=QUEUE {
        Subject::DEFAULT.invalidate(&process, how, (id, 1)).unwrap_err();
        assert!(process.health().queued_invalidations <= QUEUE as usize);
    }
    let queued = process.health().queued_invalidations;
    assert_eq!(process.item(&source, 0), (0, 1));
    assert!(stored(&l2, &key).is_some());

    l2.heal();
    eventually("the first one has arrived", || {
        clock.advance(Duration::from_secs(1));
        other.item(&source, 0) == (0, 1)
    });
    wait_for_replay(&process);
    assert_eq!(Process::on(&l2.peer()).item(&source, 0), (0, 1));
    queued
}

#[test]
fn a_queue_full_of_keys_widens_to_their_function() {
    assert_eq!(overflow(Invalidation::Key), 1);
}

#[test]
fn a_queue_full_of_tags_widens_to_a_clear() {
    assert_eq!(overflow(Invalidation::Tag), 1);
}

const REPLAY_LIMIT: Duration = Duration::from_secs(10);

/// Makes each kind of invalidation during `fault`, which `end` ends. Gives the time from then until
/// all have arrived.
fn through_an_outage(fault: cachekit_testbed::Fault, end: fn(&Proxy)) -> Duration {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let cases = Invalidation::EACH.map(|how| {
        let (source, prefix) = (Source::default(), format!("{how:?}:"));
        let process = Process::ready(Cache::builder().key_prefix(&prefix).redis(proxy.url()));
        let other = Process::ready(patient().key_prefix(&prefix).redis(redis.url()));
        other.item(&source, 1);
        process.item(&source, 1);
        source.change();
        (how, source, process, other)
    });
    proxy.set(fault);
    std::thread::scope(|threads| {
        for (how, source, process, _) in &cases {
            threads.spawn(|| {
                Subject::DEFAULT.invalidate(process, *how, (1, 1)).unwrap_err();
                assert_eq!(process.item(source, 1), (1, 1));
            });
        }
    });
    end(&proxy);
    let back = Instant::now();
    eventually("all have arrived", || {
        cases.iter().all(|(_, source, process, other)| {
            assert_eq!(process.item(source, 1), (1, 1));
            other.item(source, 1) == (1, 1)
        })
    });
    back.elapsed()
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn replay_follows_within_ten_seconds_of_refused_connections() {
    assert_can_be_within(REPLAY_LIMIT, || {
        through_an_outage(cachekit_testbed::Fault::Refused, Proxy::heal)
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn replay_follows_within_ten_seconds_of_a_freeze_that_loses_its_connections() {
    assert_can_be_within(REPLAY_LIMIT, || {
        through_an_outage(cachekit_testbed::Fault::Frozen, Proxy::heal_new_connections_only)
    });
}
