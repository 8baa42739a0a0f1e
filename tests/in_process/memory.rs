//! Limits on entries, eviction policies, time to idle, and freeing what nobody reads.

use std::sync::Arc;

use cachekit::{Cache, Eviction, cache, testing::TestClock};

use crate::support::{Runs, SECOND, enter, wait_until, with_clock};

const POLICIES: [Eviction; 3] = [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo];

/// With no decoded results, every read goes to L1.
#[cache(capacity = 0)]
fn text(key: u32) -> String {
    key.to_string()
}

fn put(key: u32, bytes: usize) {
    text_entry(key).set("x".repeat(bytes)).unwrap();
}

fn length(key: u32) -> Option<usize> {
    text_entry(key).peek().unwrap().map(|text| text.len())
}

fn present(keys: std::ops::Range<u32>) -> Vec<u32> {
    keys.filter(|&key| length(key).is_some()).collect()
}

#[test]
fn lru_and_fifo_evict_exactly_as_a_list_does() {
    for eviction in [Eviction::Lru, Eviction::Fifo] {
        let _scope = enter(Cache::builder().max_entries(8).eviction(eviction));
        let (mut random, mut list) = (fastrand::Rng::with_seed(7), Vec::new());
        for step in 0..1000 {
            let key = random.u32(..14);
            let place = list.iter().position(|&(listed, _)| listed == key);
            if random.bool() {
                put(key, step);
                list.retain(|&(listed, _)| listed != key);
                list.push((key, step));
                list.drain(..list.len().saturating_sub(8));
            } else {
                assert_eq!(length(key), place.map(|it| list[it].1), "{eviction:?}, step {step}");
                if let (Some(place), Eviction::Lru) = (place, eviction) {
                    list[place..].rotate_left(1);
                }
            }
        }
    }
}

#[test]
fn lru_and_fifo_are_exact_across_decoded_results_and_l1() {
    #[cache]
    fn decoded(key: u32) -> String {
        key.to_string()
    }
    #[cache::local(capacity = 100)]
    fn counted(key: u32) -> String {
        key.to_string()
    }
    for eviction in [Eviction::Lru, Eviction::Fifo] {
        let _scope = enter(Cache::builder().max_entries(8).eviction(eviction));
        let hits = || {
            cachekit::snapshot().caches[0].namespaces.first().map_or(0, |it| it.usage.calls.hits)
        };
        let (mut random, mut list) = (fastrand::Rng::with_seed(7), Vec::new());
        for step in 0..2000 {
            let (key, before) = (random.u32(..14), hits());
            [decoded, counted, text][key as usize % 3](key);
            let place = list.iter().position(|&listed| listed == key);
            assert_eq!(hits() > before, place.is_some(), "{eviction:?}, step {step}");
            match place {
                Some(place) if eviction == Eviction::Lru => list[place..].rotate_left(1),
                Some(_) => {}
                None => list.push(key),
            }
            list.drain(..list.len().saturating_sub(8));
        }
    }
}

#[test]
fn every_kind_of_copy_suits_both_loops_and_keys_that_are_read_again_soon() {
    #[cache]
    fn decoded(key: u32) -> String {
        key.to_string()
    }
    #[cache::local(capacity = 200)]
    fn counted(key: u32) -> String {
        key.to_string()
    }
    let looped: Vec<u32> = (0..400).cycle().take(8000).collect();
    let again: Vec<u32> = (50..4050).flat_map(|key| [key, key - 50]).collect();
    // No policy can have more than half of either.
    for (keys, function) in
        [looped, again].iter().flat_map(|it| [decoded, counted, text].map(|f| (it, f)))
    {
        let _scope = enter(Cache::builder().max_entries(200));
        keys.iter().for_each(|&key| drop(function(key)));
        let ratio = cachekit::snapshot().caches[0].functions[0].usage.calls.hit_ratio();
        assert!(ratio > 0.45, "{ratio}");
    }
}

#[test]
fn a_full_cache_holds_its_limit_and_the_newest_value() {
    for (eviction, limit) in POLICIES.into_iter().flat_map(|it| [(it, 1), (it, 10), (it, 250)]) {
        let _scope = enter(Cache::builder().max_entries(limit as usize).eviction(eviction));
        (0..limit).for_each(|key| put(key, 1));
        for _popular in 0..3 {
            assert_eq!(present(0..limit).len(), limit as usize, "{eviction:?}");
        }
        for key in (limit..limit + 100).chain(0..limit) {
            put(key, 2);
            assert_eq!(length(key), Some(2), "{eviction:?}, {limit} entries");
        }
        let kept: Vec<usize> = (0..limit + 100).filter_map(length).collect();
        assert!(kept.len() <= limit as usize && !kept.contains(&1), "{eviction:?}: {kept:?}");
    }
}

#[test]
fn bytes_bind_along_with_entries() {
    for eviction in POLICIES {
        let _scope = enter(Cache::builder().memory(300_000).max_entries(50).eviction(eviction));
        for (key, bytes) in (0..20).map(|key| (key, 20_000)).chain([(20, 140_000)]) {
            put(key, bytes);
            assert_eq!(length(key), Some(bytes), "{eviction:?}");
            let held: usize = (0..=key).filter_map(length).sum();
            assert!(held <= 300_000, "{eviction:?} holds {held} bytes");
        }
        put(20, 160_000);
        assert_eq!(length(20), None, "too large to keep, and the older value must go");
    }
}

#[test]
fn tiny_lfu_keeps_popular_keys_through_a_scan() {
    let _scope = enter(Cache::builder().max_entries(100));
    (0..100).for_each(|key| put(key, 1));
    (0..8).for_each(|_| assert_eq!(present(0..50).len(), 50));
    (100..400).for_each(|key| put(key, 1));
    assert!(present(0..50).len() >= 45);
}

#[test]
fn tiny_lfu_keeps_a_part_of_a_loop_and_lets_new_favourites_in() {
    let _scope = enter(Cache::builder().max_entries(500));
    let hits = |keys: std::ops::Range<u32>| {
        let before = text_cache().stats().hits;
        keys.for_each(|key| drop(text(key)));
        text_cache().stats().hits - before
    };
    (0..4).for_each(|_| _ = hits(0..2000));
    // Under LRU there would be none.
    assert!(hits(0..2000) >= 300);
    (0..40).for_each(|_| _ = hits(5000..5300));
    assert!(hits(5000..5300) >= 270);
}

#[test]
fn an_entry_s_own_tags_count_against_memory() {
    #[cache(capacity = 100, tags("a{key}", "b{key}", "c{key}", "d{key}"))]
    fn tagged(key: u32) -> u32 {
        key
    }
    #[cache(capacity = 100, tags("a", "b", "c", "d"))]
    fn shared(key: u32) -> u32 {
        key
    }
    let bytes_each = |function: fn(u32) -> u32| {
        let _scope = enter(Cache::builder());
        (0..100).for_each(|key| _ = function(key));
        let usage = &cachekit::snapshot().caches[0].functions[0].usage;
        [usage.decoded.bytes / 100, usage.l1.bytes / 100]
    };
    for (own, common) in bytes_each(tagged).into_iter().zip(bytes_each(shared)) {
        assert!(own > common + 4 * 100, "{own} {common}");
    }
}

#[test]
fn decoded_results_share_one_limit_on_entries() {
    #[cache::local(skip(token))]
    fn first(n: u32, token: &Arc<()>) -> Arc<()> {
        token.clone()
    }
    #[cache::local(skip(token))]
    fn second(n: u32, token: &Arc<()>) -> Arc<()> {
        token.clone()
    }
    for limit in [1, 10] {
        let (_scope, token) = (enter(Cache::builder().max_entries(limit)), Arc::new(()));
        for n in 0..50 {
            first(n, &token);
            assert!(first_entry(n).peek().unwrap().is_some());
            second(n, &token);
            assert!(second_entry(n).peek().unwrap().is_some());
        }
        assert_eq!(Arc::strong_count(&token) - 1, limit);
    }
}

#[test]
fn reads_put_off_idling_but_not_the_ttl() {
    #[cache(skip(runs))]
    fn decoded(runs: &Runs) -> usize {
        runs.next()
    }
    #[cache(skip(runs), capacity = 0)]
    fn encoded(runs: &Runs) -> usize {
        runs.next()
    }
    #[cache::local(skip(runs))]
    fn local(runs: &Runs) -> usize {
        runs.next()
    }
    for eviction in POLICIES {
        for function in [decoded, encoded, local] {
            let (clock, runs) = (TestClock::new(), Runs::default());
            let builder = Cache::builder().clock(&clock).ttl(30).time_to_idle(10);
            let _scope = enter(builder.eviction(eviction));
            let seen = [0, 9, 9, 9, 3, 9, 10].map(|seconds| {
                clock.advance(seconds * SECOND);
                function(&runs)
            });
            assert_eq!(seen, [1, 1, 1, 1, 2, 2, 3], "{eviction:?}");
        }
    }
}

#[cache::local(skip(token), ttl = SECOND * seconds, tags("lasts:{seconds}"))]
fn held(n: u32, seconds: u32, token: &Arc<()>) -> Arc<()> {
    token.clone()
}

#[test]
fn dead_results_are_freed_with_nobody_reading() {
    let clock = TestClock::new();
    let _scope = enter(Cache::builder().clock(&clock).time_to_idle(100));
    let [expiring, invalidated, idle] = [10, 500, 1000].map(|seconds| {
        let token = Arc::new(());
        (0..500).for_each(|n| drop(held(n, seconds, &token)));
        token
    });
    cachekit::default_cache().blocking().invalidate_tag("lasts:500").unwrap();
    wait_until("invalidated results go", || Arc::strong_count(&invalidated) == 1);
    assert_eq!(Arc::strong_count(&expiring), 501);
    clock.advance(10 * SECOND);
    wait_until("expired results go", || Arc::strong_count(&expiring) == 1);
    assert_eq!(Arc::strong_count(&idle), 501);
    clock.advance(90 * SECOND);
    wait_until("idle results go", || Arc::strong_count(&idle) == 1);
}

#[test]
fn housekeeping_keeps_no_cache_alive() {
    let (scope, token) = (enter(Cache::builder()), Arc::new(()));
    held(0, 1000, &token);
    assert_eq!(Arc::strong_count(&token), 2);
    drop(scope);
    wait_until("the cache goes", || Arc::strong_count(&token) == 1);
}

#[test]
fn housekeeping_survives_a_panicking_drop() {
    struct Bomb(Runs);
    impl Drop for Bomb {
        fn drop(&mut self) {
            self.0.next();
            panic!("a result's drop panics");
        }
    }
    #[cache::local(skip(drops), ttl = 1)]
    fn bomb(n: u32, drops: &Runs) -> Arc<Bomb> {
        Arc::new(Bomb(drops.clone()))
    }
    let ((clock, _scope), drops) = (with_clock(), Runs::default());
    for round in 1..=2 {
        (0..3).for_each(|n| drop(bomb(n, &drops)));
        clock.advance(SECOND);
        wait_until("all are dropped", || drops.count() == 3 * round);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn one_thread_starts_once_something_can_expire() {
    #[cache(ttl = "forever")]
    fn lasting() -> u32 {
        1
    }
    if !crate::support::is_alone("memory::one_thread_starts_once_something_can_expire") {
        return;
    }
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let before = threads();
    for expected in [before, before + 1] {
        let _scope = enter(Cache::builder());
        lasting();
        assert_eq!(threads(), expected);
        text(1);
        assert_eq!(threads(), before + 1);
    }
}

#[test]
fn limits_of_zero_are_refused() {
    let problem = |builder: cachekit::CacheBuilder| builder.build().unwrap_err().to_string();
    assert_eq!(problem(Cache::builder().max_entries(0)), "max_entries: must be at least 1");
    assert!(problem(Cache::builder().time_to_idle(0)).starts_with("time_to_idle: "));
}
