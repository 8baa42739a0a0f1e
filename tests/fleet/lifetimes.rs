//! A TTL means the same in every process and tier.

use std::{thread::sleep, time::Duration};

use cachekit::testing::TestClock;
use cachekit_testbed::Redis;

use crate::support::{Peer, Way, builder, eventually, item_key, keys, leases, new_prefix};

const MINUTE: Duration = Duration::from_secs(60);
/// Redis counts whole milliseconds, on a clock of its own.
const SLACK: Duration = Duration::from_millis(10);

fn pair(redis: &Redis, ttl: impl cachekit::IntoDuration + Copy) -> [Peer; 2] {
    let prefix = new_prefix();
    [(); 2].map(|()| Peer::with(builder().redis(redis.url()).key_prefix(&prefix).ttl(ttl)))
}

fn millis_left(redis: &Redis, key: &str) -> i64 {
    redis.query(&["PTTL", key])
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_late_read_does_not_extend_the_ttl() {
    let (redis, clock) = (Redis::start(), TestClock::new());
    let author = Peer::new(&redis.url());
    let late = Peer::with(builder().redis(redis.url()).clock(&clock));
    assert_eq!(author.get(1, 1), 1);
    // Fifty of its sixty minutes pass.
    let key = item_key(&author, 1);
    redis.run(&["EXPIRE", &key, "600"]);
    assert_eq!(late.get(1, 2), 1);
    assert!(millis_left(&redis, &key) <= 600_000);

    clock.advance(5 * MINUTE);
    assert!(late.has_copy(1, 1));
    clock.advance(5 * MINUTE);
    redis.run(&["DEL", &key]);
    assert_eq!(late.get(1, 3), 3);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_ttl_of_zero_stores_nothing() {
    let redis = Redis::start();
    let [first, second] = pair(&redis, Duration::ZERO);
    assert_eq!((first.get(1, 1), first.get(1, 2), second.get(1, 3)), (1, 2, 3));
    first.invalidate(Way::Set, 1);
    assert_eq!(first.get(1, 4), 4);
    assert_eq!(keys(&redis, "*:args:*[^k]"), [""; 0]);
    eventually("no lease is left", || leases(&redis).is_empty());
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_ttl_under_a_millisecond_does_not_become_permanent() {
    let redis = Redis::start();
    let [first, second] = pair(&redis, Duration::from_micros(500));
    assert_eq!(first.get(1, 1), 1);
    first.invalidate(Way::Set, 2);
    eventually("no lease is left", || leases(&redis).is_empty());
    sleep(SLACK);
    assert_eq!(keys(&redis, "*:args:*"), [""; 0]);
    assert_eq!((first.get(1, 2), second.get(2, 3)), (2, 3));
    assert_eq!(first.stats().faults, 0);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_fraction_of_a_second_is_neither_dropped_nor_rounded_up() {
    let (redis, ttl) = (Redis::start(), Duration::from_millis(1500));
    let [author, reader] = pair(&redis, ttl);
    let mut id = 0;
    eventually("an entry is seen with over a second left", || {
        id += 1;
        author.get(id, 1);
        let shared = reader.get(id, 2) == 1;
        let left = millis_left(&redis, &item_key(&author, id));
        assert!(left <= 1500 && left != -1, "{left} ms");
        shared && left > 1000
    });
    sleep(ttl + SLACK);
    assert_eq!(reader.get(id, 3), 3);
    assert_ne!(author.get(id, 4), 1);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_ttl_starts_when_the_body_returns() {
    let (redis, clock) = (Redis::start(), TestClock::new());
    let slow = Peer::with(builder().redis(redis.url()).ttl(10 * MINUTE).clock(&clock));
    let waiter = Peer::new(&redis.url());
    let held = slow.hold(1, 1);
    let queued = waiter.queue(1, 2);
    clock.advance(20 * MINUTE);
    assert_eq!((held.finish(), queued.finish(), slow.get(1, 3)), (1, 1, 1));
    assert!(millis_left(&redis, &item_key(&slow, 1)) > 300_000);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_longest_ttls_are_shared_and_can_be_invalidated() {
    let redis = Redis::start();
    let year = 365 * 24 * 60 * MINUTE;
    let pairs = [Duration::MAX, Duration::from_secs(u64::MAX / 1000), 99 * year]
        .map(|ttl| pair(&redis, ttl))
        .into_iter()
        .chain([pair(&redis, "forever")]);
    for [author, reader] in pairs {
        assert_eq!((author.get(1, 1), reader.get(1, 2)), (1, 1));
        assert!(author.has_copy(1, 1) && reader.has_copy(1, 1));
        let left = millis_left(&redis, &item_key(&author, 1));
        assert!(left > (year / 2).as_millis() as i64, "{left} ms");
        author.invalidate(Way::Tag, 1);
        eventually("the tag arrives", || reader.get(1, 3) == 3);
    }
}
