//! The cap on operations in flight.

use std::thread;

use cachekit::{
    BreakerState, ErrorKind, cache,
    testing::{Fault, Operation, TestBackend},
};

use crate::support::{Item, KEY_A, Process, Source, eventually, patient};

const CAP: usize = 3;

#[cache::production(skip(source))]
fn hardened(source: &Source, id: u64) -> Item {
    source.read(id)
}

/// Runs `test` while `CAP` reads are stalled.
fn at_the_cap(test: impl FnOnce(&Process, &TestBackend)) -> (Process, TestBackend) {
    let (l2, source) = (TestBackend::new(), Source::default());
    let builder = patient().max_in_flight(CAP).master_key(KEY_A);
    let process = Process::ready(builder.backend(l2.clone()));
    l2.inject(Operation::Read, Fault::Stall);
    thread::scope(|threads| {
        let (process, source) = (&process, &source);
        for id in 0..CAP as u64 {
            threads.spawn(move || assert_eq!(process.run(|| hardened(source, id)), (id, 0)));
        }
        eventually("the reads are in flight", || l2.stalled() == CAP);
        test(process, &l2);
        l2.heal();
    });
    (process, l2)
}

#[test]
fn production_and_secure_bypass_l2_past_the_cap() {
    let source = Source::default();
    let (process, l2) = at_the_cap(|process, l2| {
        for id in 10..30 {
            assert_eq!(process.run(|| hardened(&source, id)), (id, 0));
            assert_eq!(process.secure_item(&source, id), (id, 0));
        }
        assert_eq!(l2.count(Operation::Read), CAP);
        assert_eq!(process.run(|| hardened_cache().stats().faults), 20);
        let shed = process.run(|| hardened_entry(99).peek()).unwrap_err();
        assert_eq!(shed.kind(), ErrorKind::Overloaded);
        assert_eq!(process.health().breaker, BreakerState::Closed);
    });
    let stores = l2.count(Operation::Store);
    process.run(|| hardened(&source, 99));
    assert_eq!(l2.count(Operation::Store), stores + 1);
}

#[test]
fn health_tells_of_shedding() {
    let (process, _) = at_the_cap(|process, _| {
        process.run(|| hardened(&Source::default(), 10));
        let health = process.health();
        assert!(health.to_string().contains("too many operations"), "{health}");
    });
    process.run(|| hardened(&Source::default(), 11));
    assert!(process.health().is_healthy());
}

#[test]
fn the_default_intent_and_invalidations_are_never_shed() {
    at_the_cap(|process, l2| {
        process.run(|| hardened_entry(10).invalidate()).unwrap();
        thread::scope(|threads| {
            threads.spawn(|| process.item(&Source::default(), 1));
            eventually("its read is in flight too", || l2.stalled() == CAP + 1);
            l2.heal();
        });
    });
}
