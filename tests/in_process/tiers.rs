//! Several shared tiers in order.

use cachekit::{
    BreakerState, Cache,
    backend::Backend,
    cache,
    testing::{Fault, Operation, Scope, TestBackend, TestClock},
};

use crate::support::{HOUR, Runs, block_on, enter, on, wait_until};

#[cache(skip(runs), ttl = "10h", l1 = false)]
fn value(runs: &Runs, _id: u32) -> usize {
    runs.next()
}

fn holds(tier: &TestBackend) -> bool {
    block_on(tier.exists(&value_entry(0).key().unwrap())).unwrap()
}

#[test]
fn a_value_goes_to_every_tier_and_refills_those_that_lose_it() {
    let (clock, runs) = (TestClock::new(), Runs::default());
    let [first, second, last] = [(); 3].map(|()| TestBackend::with_clock(&clock));
    let _scope = enter(on(&first).backend(second.clone()).backend(last.clone()).clock(&clock));
    assert_eq!(value(&runs, 0), 1);
    assert!([&first, &second, &last].into_iter().all(holds));

    clock.advance(9 * HOUR);
    let [new_first, new_second] = [(); 2].map(|()| TestBackend::with_clock(&clock));
    let _restarted =
        enter(on(&new_first).backend(new_second.clone()).backend(last.clone()).clock(&clock));
    assert_eq!(value(&runs, 0), 1);
    assert!(holds(&new_first) && holds(&new_second));
    let lower_reads = || new_second.count(Operation::Read) + last.count(Operation::Read);
    let before = lower_reads();
    assert_eq!((value(&runs, 0), lower_reads()), (1, before));

    clock.advance(HOUR);
    assert_eq!(value(&runs, 0), 2);
}

#[test]
fn a_backfill_cannot_undo_an_invalidation() {
    let by_key = || value_entry(0).invalidate();
    let by_clear = || value_cache().clear();
    for invalidate in [by_key as fn() -> _, by_clear] {
        let (upper, last, runs) = (TestBackend::new(), TestBackend::new(), Runs::default());
        {
            let _earlier = enter(on(&last));
            value(&runs, 0);
        }
        let slow_upper = upper.peer();
        let reader = Scope::with(on(&slow_upper).backend(last.peer()).build().unwrap());
        let _writer = enter(on(&upper).backend(last.clone()));
        slow_upper.inject(Operation::Store, Fault::Stall);
        std::thread::scope(|threads| {
            threads.spawn(|| block_on(reader.wrap(async { value(&runs, 0) })));
            wait_until("the value and its stamps are about to be copied up", || {
                slow_upper.stalled() == 4
            });
            invalidate().unwrap();
            slow_upper.heal();
        });
        assert_eq!(value(&runs, 0), 2);
    }
}

#[test]
fn a_failing_upper_tier_is_passed_over_and_has_its_own_breaker() {
    let (upper, last, runs) = (TestBackend::new(), TestBackend::new(), Runs::default());
    let cache = on(&upper).backend(last.clone()).build().unwrap();
    let _scope = Scope::with(cache.clone()).enter();
    value(&runs, 0);
    upper.fail();
    wait_until("its breaker opens", || {
        value(&runs, 0) == 1 && cache.health().breaker != BreakerState::Closed
    });
    assert!(cache.health().to_string().contains("shared tier 1"));

    assert!(value_entry(0).invalidate().is_err() && !holds(&last));
    upper.heal();
    assert_eq!(value(&runs, 0), 2);
    wait_until("the invalidation reaches it", || cache.health().queued_invalidations == 0);
    assert_ne!(value(&runs, 0), 1);
}

#[test]
fn warm_up_fills_this_process_from_the_shared_tier() {
    let l2 = TestBackend::new();
    on(&l2)
        .build()
        .unwrap()
        .blocking()
        .namespace("things")
        .set_many((0..300).map(|n| (n.to_string(), n)))
        .unwrap();
    let things = Cache::builder()
        .backend(l2)
        .timeout(60)
        .warm_up("things")
        .build()
        .unwrap()
        .blocking()
        .namespace("things");
    wait_until("all are loaded", || things.stats().l2_hits == 300);
    assert_eq!((things.get("299").unwrap(), things.stats().l1_hits), (Some(299), 1));
}

#[test]
fn an_update_that_misses_an_upper_tier_keeps_the_value() {
    let upper = TestBackend::new();
    let counters =
        on(&upper).backend(TestBackend::new()).build().unwrap().blocking().namespace("counters");
    counters.set("n", &41).unwrap();
    upper.fail();
    assert!(counters.update("n", |n: Option<u8>| n.unwrap() + 1).is_err());
    upper.heal();
    wait_until("the copy above is dropped", || counters.get::<u8>("n").is_ok());
    assert_eq!(counters.get("n").unwrap(), Some(42));
}
