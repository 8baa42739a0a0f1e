//! What happens while an invalidation is on its way to L2.

use std::{thread, time::Duration};

use cachekit::{
    cache,
    testing::{Fault, Operation, TestBackend},
};
use futures_lite::future::{block_on, poll_once};

use crate::support::{
    Invalidation, Process, Source, Subject, eventually, fixed_timeout, noise, patient, stored,
};

#[test]
fn a_cancelled_invalidation_still_completes() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let (process, other) = (Process::on(&l2), Process::on(&l2.peer()));
    process.item(&source, 1);
    other.item(&source, 1);
    source.change();
    l2.inject(Operation::Delete, Fault::Stall);
    assert!(block_on(poll_once(process.cache.invalidate_tag("item:1"))).is_none());
    eventually("the delete has begun", || l2.stalled() == 1);
    l2.heal();
    for process in [other, process] {
        eventually("it has arrived", || process.item(&source, 1) == (1, 1));
    }
}

#[test]
fn a_read_during_a_slow_delete_does_not_bring_the_old_value_back() {
    for subject in [Subject::DEFAULT, Subject::MINIMAL] {
        for how in Invalidation::EACH {
            let (l2, source) = (TestBackend::new(), Source::default());
            let process = Process::on(&l2);
            subject.get(&process, &source, 1);
            source.change();
            let step = if how == Invalidation::Set { Operation::Store } else { Operation::Delete };
            l2.inject(step, Fault::Stall);
            thread::scope(|threads| {
                threads.spawn(|| subject.invalidate(&process, how, (1, 1)).unwrap());
                eventually("the delete has begun", || l2.stalled() == 1);
                assert_eq!(subject.get(&process, &source, 1), (1, 0));
                l2.heal();
            });
            assert_eq!(subject.get(&process, &source, 1), (1, 1), "{how:?}");
        }
    }
}

#[test]
fn an_old_value_that_arrives_after_the_delete_is_not_kept() {
    for subject in [Subject::DEFAULT, Subject::MINIMAL] {
        for how in Invalidation::EACH {
            let (l2, source) = (TestBackend::new(), Source::default());
            // With no prefix, a clear would wait for a read of its own: that of the interop marker.
            let on = |l2| Process::ready(patient().key_prefix("app:").backend(l2));
            let process = on(l2.clone());
            subject.get(&on(l2.peer()), &source, 1);
            source.change();
            l2.inject(Operation::Read, Fault::StallAnswer);
            thread::scope(|threads| {
                threads.spawn(|| subject.get(&process, &source, 1));
                eventually("the old value is on its way", || l2.stalled() == 1);
                subject.invalidate(&process, how, (1, 1)).unwrap();
                l2.heal();
            });
            assert_eq!(subject.get(&process, &source, 1), (1, 1), "{how:?}");
        }
    }
}

#[cache::minimal(skip(text))]
fn unleased(text: String) -> String {
    text
}

#[test]
fn a_replay_does_not_overtake_a_slow_store_that_has_no_lease() {
    let l2 = TestBackend::new();
    let process = Process::ready(fixed_timeout(Duration::from_millis(20)).backend(l2.clone()));
    let key = process.run(|| unleased_entry().key()).unwrap();
    l2.inject(Operation::Store, Fault::Stall);
    thread::scope(|threads| {
        // Its size gives the store a later deadline than the invalidation's.
        let call = threads.spawn(|| process.run(|| unleased(noise(12 << 20))));
        eventually("the store has begun", || l2.count(Operation::Store) == 1);
        let _queued_or_done = process.run(|| unleased_entry().invalidate());
        eventually("it is replayed", || process.health().queued_invalidations == 0);
        l2.heal();
        call.join().unwrap();
    });
    assert!(stored(&l2, &key).is_none());
}
