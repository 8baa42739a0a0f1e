//! What the threads do, and what has to hold in every schedule.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use shuttle::{
    Runner,
    scheduler::{PctScheduler, RandomScheduler},
    thread,
};

use crate::{
    cache::{
        Cache,
        Way::{self, Engine, Plain},
    },
    local::{
        flight::Approach,
        housekeeper::{Pace, Sweep},
    },
    settings::Eviction,
    ticket::Standing,
};

const MAX_ENTRIES: usize = 3;

type Work = fn(&Cache);

fn explore(threads: &[Work], afterwards: Work) {
    explore_under(Eviction::TinyLfu, threads, afterwards);
}

fn explore_under(eviction: Eviction, threads: &[Work], afterwards: Work) {
    let threads = threads.to_vec();
    let test = move || {
        let cache = Arc::new(Cache::new(MAX_ENTRIES, eviction));
        let spawn = |&work: &Work| {
            let cache = cache.clone();
            thread::spawn(move || work(&cache))
        };
        let running: Vec<_> = threads.iter().map(spawn).collect();
        running.into_iter().for_each(|thread| thread.join().unwrap());
        afterwards(&cache);
        assert_nothing_is_left(Arc::into_inner(cache).unwrap());
    };
    let config = || {
        let mut config = shuttle::Config::new();
        (config.stack_size, config.silence_warnings) = (1 << 18, true);
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, 500), config()).run(test.clone());
    Runner::new(PctScheduler::new_from_seed(2, 3, 500), config()).run(test);
}

fn assert_nothing_is_left(cache: Cache) {
    clear(&cache);
    sweep(&cache);
    let held = cache.tables.each_ref().map(|table| table.occupancy());
    assert_eq!(held.map(|it| (it.entries, it.bytes)), [(0, 0); 2]);
    assert_eq!(cache.flights.map(|flights| flights.len()), [0; 2]);
    assert_eq!(cache.tickets.len(), 0);
}

fn clear(cache: &Cache) {
    cache.tickets.revoke("function", Standing::Revoked);
}

fn sweep(cache: &Cache) {
    cache.budget.sweep(&mut Pace);
}

/// The version that a call gives.
fn call(cache: &Cache, key: u8, way: Way) -> u64 {
    let (own, version) = cache.call(key, way, || {});
    assert_eq!(own, key, "another key's value");
    version
}

const PLAIN: Work = |cache| _ = call(cache, 0, Plain);
const ENGINE: Work = |cache| _ = call(cache, 0, Engine);
const RAN_ONCE: Work = |cache| assert_eq!(cache.runs.load(SeqCst), 1);

/// Writes the source and invalidates, and must not see an older version after that.
fn write_and_read(cache: &Cache, way: Way, invalidate: Work) {
    let version = cache.source.fetch_add(1, SeqCst) + 1;
    invalidate(cache);
    assert!(call(cache, 0, way) >= version);
}

#[test]
fn callers_share_one_run() {
    explore(&[PLAIN, PLAIN, ENGINE], RAN_ONCE);
}

#[test]
fn a_cancelled_leader_strands_nobody() {
    let cancelled: Work = |cache| drop(cache.join(0, Approach::Share));
    let quiet: Work = |cache| _ = cache.begin(0).map(|it| cache.flights[0].abandon(it));
    explore(&[cancelled, PLAIN, quiet, ENGINE], RAN_ONCE);
}

#[test]
fn an_invalidation_wins() {
    const KEY: Work = |cache| cache.replace(0, None);
    let by_key: Work = |cache| write_and_read(cache, Plain, KEY);
    let by_key_in_engine: Work = |cache| write_and_read(cache, Engine, KEY);
    let by_clear: Work = |cache| write_and_read(cache, Plain, clear);
    let by_tag: Work = |cache| {
        write_and_read(cache, Engine, |it| it.tickets.revoke("tag", Standing::Revoked));
    };
    let converged: Work = |cache| assert_eq!(call(cache, 0, Plain), cache.source.load(SeqCst));
    explore(&[PLAIN, by_key, by_key_in_engine, by_clear], converged);
    explore(&[PLAIN, PLAIN, by_key, by_key], converged);
    explore(&[ENGINE, by_tag, by_tag, sweep], converged);
}

#[test]
fn a_set_wins_against_a_computation() {
    let set: Work = |cache| {
        cache.replace(0, Some(9));
        assert_eq!(call(cache, 0, Plain), 9);
    };
    explore(&[PLAIN, ENGINE, set], |cache| assert_eq!(cache.hit(0).ok(), Some((0, 9))));
}

#[test]
fn eviction_removal_and_sweeping_keep_the_limits_and_every_value_under_its_key() {
    let up: Work = |cache| (0..6).for_each(|key| _ = call(cache, key, Plain));
    let down: Work = |cache| (2..8).rev().for_each(|key| _ = call(cache, key, Engine));
    let tidy: Work = |cache| {
        cache.replace(2, None);
        cache.tickets.revoke("tag", Standing::Revoked);
        sweep(cache);
    };
    for eviction in [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo] {
        explore_under(eviction, &[up, down, tidy], |cache| {
            let [even, odd] = cache.tables.each_ref().map(|table| table.occupancy().entries);
            assert!(odd <= 1 && even + odd <= MAX_ENTRIES as u64);
            assert!((0..8).filter_map(|key| cache.hit(key).ok()).count() as u64 <= even + odd);
        });
    }
}

/// shuttle fails a schedule in which every thread waits.
#[test]
fn bodies_that_call_each_other_s_keys_finish() {
    fn ring<const KEY: u8>(cache: &Cache) {
        cache.call(KEY, Plain, || _ = call(cache, (KEY + 2) % 6, Plain));
    }
    explore(&[ring::<0>, ring::<2>, ring::<4>], |cache| {
        assert!([0, 2, 4].iter().all(|&key| cache.hit(key).is_ok()));
        assert!(cache.runs.load(SeqCst) <= 4, "one more run is enough to break the circle");
    });
}

#[test]
fn bodies_that_wait_in_no_circle_run_once() {
    fn chain(cache: &Cache, key: u8) {
        cache.call(key, Plain, || {
            if key > 0 {
                chain(cache, key - 2)
            }
        });
    }
    explore(&[|it| chain(it, 4), |it| chain(it, 2), |it| chain(it, 4)], |cache| {
        assert_eq!(cache.runs.load(SeqCst), 3);
    });
}
