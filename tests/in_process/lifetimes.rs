//! A TTL is an upper bound.

use std::time::Duration;

use cachekit::{
    Cache,
    backend::Backend,
    cache,
    testing::{Scope, TestBackend, TestClock},
};

use crate::support::{HOUR, Runs, SECOND, block_on, enter, on, with_clock};

const NANO: Duration = Duration::from_nanos(1);

/// Checks that what `call` stores lasts for exactly `ttl`.
#[track_caller]
fn assert_lasts<T>(clock: &TestClock, ttl: Duration, call: impl Fn(&Runs) -> T) {
    let runs = Runs::default();
    call(&runs);
    clock.advance(ttl - NANO);
    call(&runs);
    assert_eq!(runs.count(), 1, "it expired early");
    clock.advance(NANO);
    call(&runs);
    assert_eq!(runs.count(), 2, "it outlived its TTL");
}

#[test]
fn every_way_to_write_a_ttl() {
    const WEEK: Duration = Duration::from_secs(7 * 86_400);
    macro_rules! check {
        ($($name:ident($($option:tt)*) lasts $ttl:expr;)*) => {$(
            #[cache(skip(runs), $($option)*)]
            fn $name(runs: &Runs) -> usize {
                runs.next()
            }
            let (clock, _scope) = with_clock();
            assert_lasts(&clock, $ttl, $name);
        )*};
    }
    check! {
        usual() lasts 300 * SECOND;
        seconds(ttl = 7) lasts 7 * SECOND;
        millis(ttl = "250ms") lasts SECOND / 4;
        mixed(ttl = "1h30m", capacity = 0) lasts 5400 * SECOND;
        constant(ttl = WEEK, intent = "local") lasts WEEK;
    }
    let clock = TestClock::new();
    let _scope = enter(Cache::builder().clock(&clock).ttl("2s"));
    assert_lasts(&clock, 2 * SECOND, usual);
    assert_lasts(&clock, 7 * SECOND, seconds);
}

#[cache(skip(runs), ttl = ttl)]
fn lasting(runs: &Runs, ttl: Duration) -> usize {
    runs.next()
}

#[test]
fn extreme_ttls_are_alike_with_and_without_l2() {
    let clock = TestClock::new();
    for builder in [Cache::builder(), on(&TestBackend::with_clock(&clock))] {
        let (_scope, runs) = (enter(builder.clock(&clock)), Runs::default());
        assert_ne!(lasting(&runs, Duration::ZERO), lasting(&runs, Duration::ZERO));
        for ttl in [Duration::from_micros(500), Duration::from_millis(1500)] {
            assert_lasts(&clock, ttl, |runs| lasting(runs, ttl));
        }
        let kept = lasting(&runs, Duration::MAX);
        clock.advance(300 * 86_400 * SECOND);
        assert_eq!(lasting(&runs, Duration::MAX), kept);
    }
}

#[test]
fn the_real_clock_never_serves_past_the_ttl() {
    let (_scope, runs, ttl) = (Scope::new().enter(), Runs::default(), Duration::from_micros(500));
    for _ in 0..20 {
        let stored = lasting(&runs, ttl);
        std::thread::sleep(ttl);
        assert_ne!(lasting(&runs, ttl), stored);
    }
}

#[test]
fn copying_from_l2_does_not_extend_a_ttl() {
    let (clock, runs) = (TestClock::new(), Runs::default());
    let l2 = TestBackend::with_clock(&clock);
    let _writer = enter(on(&l2).clock(&clock));
    lasting(&runs, 10 * HOUR);
    clock.advance(9 * HOUR);
    let _reader = enter(on(&l2).clock(&clock));
    assert_eq!(lasting(&runs, 10 * HOUR), 1);
    clock.advance(HOUR);
    assert_eq!(lasting(&runs, 10 * HOUR), 2);
}

#[test]
fn the_result_can_choose_its_ttl() {
    fn is_wanted(seconds: &Option<u64>) -> bool {
        *seconds != Some(13)
    }
    #[cache(
        skip(runs), ttl = 60, none_ttl = 2, cache_if = is_wanted,
        ttl_from = |seconds| seconds.filter(|&it| it < 50).map(Duration::from_secs)
    )]
    fn token(runs: &Runs, seconds: Option<u64>) -> Result<Option<u64>, ()> {
        runs.next();
        Ok(seconds)
    }
    let ((clock, _scope), runs) = (with_clock(), Runs::default());
    for (result, ttl) in [(None, 2), (Some(9), 9), (Some(99), 60)] {
        assert_lasts(&clock, ttl * SECOND, |runs| token(runs, result));
    }
    for unstored in [Some(13), Some(13), Some(0), Some(0)] {
        assert_eq!(token(&runs, unstored), Ok(unstored));
    }
    assert_eq!(runs.count(), 4);
}

#[test]
fn production_shortens_ttls_by_up_to_a_tenth() {
    #[cache::production(ttl = 100)]
    fn jittered(n: u32) -> u32 {
        n
    }
    let (clock, _scope) = with_clock();
    (0..500).for_each(|n| assert_eq!(jittered(n), n));
    let left_after = |seconds: u32| {
        clock.advance(seconds * SECOND);
        (0..500).filter(|&n| jittered_entry(n).peek().unwrap().is_some()).count()
    };
    assert_eq!(left_after(89), 500);
    assert!((100..400).contains(&left_after(6)));
    assert_eq!(left_after(5), 0);
}

#[test]
fn a_test_backend_never_gives_a_value_the_lifetime_of_the_next() {
    let l2 = TestBackend::with_clock(&TestClock::new());
    let set = |hours: u8| block_on(l2.set("key", &[hours], Some(HOUR * hours.into()))).unwrap();
    set(1);
    std::thread::scope(|threads| {
        let writer = threads.spawn(|| (1..=3).cycle().take(2000).for_each(set));
        while !writer.is_finished() {
            let stored = block_on(l2.get("key")).unwrap().unwrap();
            assert_eq!(stored.remaining, Some(HOUR * stored.bytes[0].into()));
        }
    });
}
