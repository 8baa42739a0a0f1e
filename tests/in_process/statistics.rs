//! What a snapshot counts.

use std::{collections::HashMap, thread, time::Duration};

use cachekit::{
    BreakerState, Cache, ErrorKind, Eviction, Writes, cache,
    stats::{CacheStats, TierStats, Usage},
    testing::{Fault, Operation, Scope, TestBackend, TestClock},
};

use crate::support::{Gate, SECOND, block_on, enter, on, pending, wait_until, with_clock};

fn stats() -> CacheStats {
    cachekit::snapshot().caches.remove(0)
}

fn usage(function: &str) -> Usage {
    stats().functions.into_iter().find(|it| it.name == function).unwrap().usage
}

fn tier(name: &str) -> TierStats {
    stats().tiers.into_iter().find(|it| it.name == name).unwrap()
}

fn lookups(name: &str) -> (u64, u64) {
    let tier = tier(name);
    (tier.hits, tier.misses)
}

#[cache(name = "slow", namespace = "shop", skip(clock), ttl = "1h")]
fn slow(clock: &TestClock, seconds: u32) -> u32 {
    clock.advance(seconds * SECOND);
    seconds
}

#[cache(name = "plain", capacity = 4)]
fn plain(id: u32) -> u32 {
    id
}

#[cache(name = "shared", l1 = false)]
fn shared(id: u32) -> u32 {
    id
}

#[test]
fn a_namespace_sums_its_functions_and_keys_and_the_time_that_they_saved() {
    let (clock, _scope) = with_clock();
    for seconds in [1, 3, 1, 1, 3] {
        slow(&clock, seconds);
    }
    let keys = cachekit::default_cache().blocking().namespace("shop");
    for _ in 0..2 {
        let compute = || {
            clock.advance(10 * SECOND);
            Ok::<_, cachekit::Error>(1)
        };
        keys.get_or_compute("key", compute).unwrap();
    }

    let slow = usage("slow");
    assert_eq!((slow.calls.hits, slow.calls.misses, slow.time_saved), (3, 2, 6 * SECOND));
    let quantiles = [0.0, 0.5, 0.99].map(|share| slow.body.quantile(share).unwrap());
    assert_eq!(quantiles, [SECOND, SECOND, 3 * SECOND]);
    assert!(slow.body.buckets().any(|bucket| bucket == (Some(SECOND), 1)));
    let shop = stats().namespaces.remove(0).usage;
    assert_eq!((shop.calls.hits, shop.calls.misses, shop.time_saved), (4, 3, 16 * SECOND));
    assert_eq!((shop.body.count(), shop.body.sum()), (3, 14 * SECOND));
    assert_eq!((shop.decoded.entries, shop.l1.entries), (2, 1));
    assert_eq!((lookups("decoded"), lookups("l1")), ((3, 2), (1, 1)));
}

#[test]
fn a_batch_saves_the_time_of_one_id_for_each_hit() {
    #[cache(batch, name = "rows", skip(clock))]
    fn rows(clock: &TestClock, ids: &[u32]) -> HashMap<u32, u32> {
        clock.advance(8 * SECOND);
        ids.iter().map(|&id| (id, id)).collect()
    }
    let (l2, clock) = (TestBackend::new(), TestClock::new());
    let _scope = enter(on(&l2).clock(&clock));
    rows(&clock, &[1, 2, 3, 4]);
    rows(&clock, &[1, 2, 3]);
    assert_eq!((usage("rows").body.count(), usage("rows").time_saved), (1, 6 * SECOND));
    assert_eq!(lookups("l2"), (0, 4));

    let _fleet = enter(on(&TestBackend::new()).backend(l2).clock(&clock));
    rows(&clock, &[1, 2]);
    assert_eq!((lookups("l2"), lookups("l2.2")), ((0, 2), (2, 0)));
}

#[test]
fn a_function_that_only_measures_is_timed_and_a_minimal_one_is_not_listed() {
    #[cache(name = "measured", l1 = false, l2 = false, skip(clock))]
    async fn measured(clock: &TestClock) {
        clock.advance(SECOND);
    }
    #[cache::minimal]
    fn bare() {}
    let (clock, _scope) = with_clock();
    block_on(measured(&clock));
    bare();
    bare();
    assert_eq!((stats().functions.len(), usage("measured").body.sum()), (1, SECOND));
    assert_eq!((lookups("decoded"), tier("decoded").occupancy.unwrap().entries), ((0, 0), 1));
}

#[test]
fn sizes_and_evictions_add_up_under_every_policy() {
    for eviction in [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo] {
        let _scope = enter(Cache::builder().max_entries(14).eviction(eviction));
        (0..50).for_each(|id| assert_eq!(plain(id), id));
        let Usage { decoded, l1, .. } = usage("plain");
        assert_eq!((decoded.entries, decoded.evictions), (4, 46));
        assert_eq!((l1.entries, l1.evictions), (10, 40), "{eviction:?}");
        assert!(decoded.bytes > 0 && l1.bytes > 0);
        assert_eq!([tier("decoded").occupancy, tier("l1").occupancy], [Some(decoded), Some(l1)]);

        (0..50).for_each(|id| plain_entry(id).invalidate().unwrap());
        let l1 = usage("plain").l1;
        assert_eq!((l1.entries, l1.bytes, l1.evictions), (0, 0, 40), "{eviction:?}");
    }
}

#[test]
fn flights_stale_values_and_refreshes_are_counted() {
    #[cache(name = "gated", skip(gate), ttl = 1, stale_while_revalidate = 60)]
    async fn gated(gate: Gate) {
        gate.pass().await;
    }
    let ((clock, _scope), gate) = (with_clock(), Gate::closed());
    let (leader, waiter) = (pending(gated(gate.clone())), pending(gated(gate.clone())));
    gate.admit(2);
    block_on(leader);
    block_on(waiter);
    clock.advance(2 * SECOND);
    block_on(gated(gate));
    wait_until("the refresh is timed", || usage("gated").body.count() == 2);
    let calls = usage("gated").calls;
    assert_eq!((calls.shared, calls.stale, calls.refreshes), (1, 1, 1));
}

#[test]
fn each_shared_tier_has_its_own_lookups_and_latencies() {
    let (upper, lower, clock) = (TestBackend::new(), TestBackend::new(), TestClock::new());
    {
        let _earlier = enter(on(&lower));
        assert_eq!((shared(1), shared(1), lookups("l2")), (1, 1, (1, 1)));
        shared_entry(2).invalidate().unwrap();
        let operations: Vec<_> = tier("l2").operations.into_keys().collect();
        assert_eq!(operations, ["delete", "lease", "read", "write"]);
    }
    let scope = Scope::with(on(&upper).backend(lower.clone()).clock(&clock).build().unwrap());
    let _scope = scope.enter();
    lower.inject(Operation::Read, Fault::Stall);
    let call = thread::spawn(move || {
        let _scope = scope.enter();
        (shared(1), shared(1))
    });
    wait_until("the read stalls", || lower.stalled() == 1);
    clock.advance(2 * SECOND);
    lower.heal();
    call.join().unwrap();
    assert_eq!((lookups("l2"), lookups("l2.2")), ((1, 1), (1, 0)));
    let reading = ["l2", "l2.2"].map(|name| tier(name).operations["read"].sum());
    assert_eq!(reading, [Duration::ZERO, 2 * SECOND]);
}

#[test]
fn an_outage_shows_as_errors_by_kind_a_breaker_and_a_queue() {
    let l2 = TestBackend::new();
    let _scope = enter(on(&l2).clock(&TestClock::new()));
    shared(0);
    l2.inject(Operation::Read, Fault::Fail(ErrorKind::Unavailable));
    (1..=7).for_each(|id| assert_eq!(shared(id), id));
    for errors in [usage("shared").errors, tier("l2").errors] {
        assert_eq!((errors.of(ErrorKind::Unavailable), errors.of(ErrorKind::BreakerOpen)), (5, 2));
    }
    shared_entry(0).invalidate().unwrap_err();
    assert_eq!((tier("l2").breaker, stats().queued_invalidations), (Some(BreakerState::Open), 1));
}

#[test]
fn the_source_of_truth_is_a_tier() {
    let store = TestBackend::new();
    let builder = Cache::builder().source(store.clone()).local_copies(false).timeout(60);
    let _scope = enter(builder.writes(Writes::back()).clock(&TestClock::new()));
    let cache = cachekit::default_cache().blocking();
    let things = cache.namespace("things");
    things.set("a", &1).unwrap();
    assert_eq!(stats().queued_writes, 1);
    cache.flush().unwrap();
    assert_eq!(["a", "b"].map(|key| things.get::<i32>(key).unwrap()), [Some(1), None]);
    store.inject(Operation::Read, Fault::Fail(ErrorKind::Locked));
    things.get::<i32>("c").unwrap_err();

    let source = tier("source");
    assert_eq!((lookups("source"), stats().queued_writes), ((1, 1), 0));
    assert_eq!((source.operations["read"].count(), source.operations["write"].count()), (3, 1));
    assert_eq!([source.errors, usage("(keys)").errors].map(|it| it.of(ErrorKind::Locked)), [1, 1]);
}

#[test]
fn namespaces_are_bounded_and_forgetting_them_keeps_the_totals() {
    let _scope = Scope::new().enter();
    let cache = cachekit::default_cache().blocking();
    for namespace in 0..5000 {
        cache.namespace(&namespace.to_string()).get::<u8>("key").unwrap();
    }
    assert!(stats().namespaces.len() <= 4096);
    assert_eq!(lookups("l1"), (0, 5000));
}

#[test]
fn each_cache_is_listed_once_under_its_first_name() {
    let _scope = Scope::new().enter();
    let cache = Cache::builder().build().unwrap();
    assert_eq!(cache.snapshot().caches[0].name, "(unregistered)");
    cachekit::register("second", cache.clone()).unwrap();
    cachekit::register("first", cache.clone()).unwrap();
    let all = cachekit::snapshot().caches;
    assert_eq!(all.iter().map(|it| &it.name).collect::<Vec<_>>(), ["default", "first"]);
    assert_eq!(cache.snapshot().caches, all[1..]);
}
