//! How long a call waits for L2, and how often.

use std::time::Duration;

use cachekit::{
    Cache, ErrorKind,
    testing::{Fault, Operation, TestBackend},
};
use cachekit_testbed::PATIENCE;

use crate::support::{
    KEY_A, KEY_B, Process, Source, Subject, eventually, fixed_timeout, item_cache, item_entry,
};

const SHORT: Duration = Duration::from_millis(50);

fn steps(l2: &TestBackend) -> [usize; 3] {
    [Operation::Read, Operation::Lease, Operation::Store].map(|step| l2.count(step))
}

#[test]
fn a_call_tries_no_step_after_the_one_that_timed_out() {
    let cases =
        [(Operation::Read, [1, 0, 0]), (Operation::Lease, [1, 1, 0]), (Operation::Store, [1; 3])];
    for (step, tried) in cases {
        for stall in [Fault::Stall, Fault::StallAnswer] {
            let (l2, source) = (TestBackend::new(), Source::default());
            let process = Process::ready(fixed_timeout(SHORT).lease(PATIENCE).backend(l2.clone()));
            l2.inject(step, stall);
            l2.inject(Operation::Release, Fault::Stall);
            assert_eq!([process.item(&source, 1), process.item(&source, 1)], [(1, 0); 2]);
            assert_eq!((steps(&l2), source.runs()), (tried, 1), "{step:?}, {stall:?}");
            assert_eq!(process.run(|| item_cache().stats().faults), 1);
        }
    }
}

#[test]
fn previous_master_keys_add_no_timeouts() {
    let l2 = TestBackend::new();
    let keys = fixed_timeout(SHORT).master_key(KEY_B).previous_master_keys([KEY_A]);
    let process = Process::ready(keys.backend(l2.clone()));
    l2.stall();
    assert_eq!(process.secure_item(&Source::default(), 1), (1, 0));
    assert_eq!(steps(&l2), [1, 0, 0]);
}

#[test]
fn a_call_that_waited_for_the_first_connection_does_not_also_read() {
    let l2 = TestBackend::new();
    l2.stall();
    let process = Process::start(fixed_timeout(SHORT).backend(l2.clone()));
    assert_eq!(process.item(&Source::default(), 1), (1, 0));
    assert_eq!(steps(&l2), [0; 3]);
}

#[test]
fn the_read_timeout_falls_with_fast_reads_and_doubles_with_each_timeout() {
    let l2 = TestBackend::new();
    let process = Process::ready(Cache::builder().backend(l2.clone()));
    assert_eq!(process.health().read_timeout, Some(Duration::from_secs(1)));
    process.adapt_down_to(SHORT);
    assert_eq!(process.health().read_timeout, Some(SHORT));

    l2.inject(Operation::Read, Fault::Stall);
    for millis in [50, 100, 200] {
        let fault = process.run(|| item_entry(1).peek()).unwrap_err();
        assert_eq!(fault.kind(), ErrorKind::Timeout);
        assert!(fault.to_string().contains(&format!("within {millis} ms")), "{fault}");
    }
    l2.heal();
    process.adapt_down_to(SHORT);
}

#[test]
fn minimal_keeps_the_full_timeout() {
    let l2 = TestBackend::new();
    let process = Process::ready(Cache::builder().timeout("300ms").backend(l2.clone()));
    process.adapt_down_to(SHORT);
    l2.inject(Operation::Read, Fault::Stall);
    let fault = process.run(|| (Subject::MINIMAL.entry)(1).peek()).unwrap_err();
    assert!(fault.to_string().contains("within 300 ms"), "{fault}");
}

#[test]
fn an_invalidation_keeps_the_full_timeout() {
    let l2 = TestBackend::new();
    let process = Process::ready(Cache::builder().timeout("300ms").backend(l2.clone()));
    process.adapt_down_to(SHORT);
    l2.inject(Operation::Delete, Fault::Stall);
    let fault = process.run(|| item_entry(1).invalidate()).unwrap_err();
    assert!(fault.to_string().contains("within 300 ms"), "{fault}");
    l2.heal();
    eventually("it is replayed", || process.health().queued_invalidations == 0);
}
