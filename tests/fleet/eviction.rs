//! A Redis that is full, and evicts values, leases and stamps alike.

use cachekit_testbed::Redis;

use crate::{
    history::History,
    support::{Fleet, Peer, Settings, Way, eventually, item_key, keys, new_prefix},
};

fn full_redis() -> Redis {
    let builder = Redis::builder().config("maxmemory 4mb").config("maxmemory-policy allkeys-lru");
    let redis = builder.start();
    flood(&redis);
    assert!(evictions(&redis) > 0);
    redis
}

/// Writes more than the server holds.
fn flood(redis: &Redis) {
    let mut connection = redis.connection();
    for _ in 0..100 {
        let mut junk = redis::cmd("SETRANGE");
        junk.arg(format!("junk:{}", fastrand::u64(..))).arg(50_000).arg("x");
        junk.exec(&mut connection).unwrap();
    }
}

fn evictions(redis: &Redis) -> u64 {
    redis.info("evicted_keys").unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_history_is_sound_while_its_keys_are_evicted() {
    let redis = full_redis();
    let history = History::start(&History::lagging(&redis.url()));
    for _ in 0..30 {
        flood(&redis);
        history.advance(3);
    }
    history.assert_sound();
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn an_evicted_stamp_never_revives_an_entry() {
    let redis = full_redis();
    for way in [Way::Tag, Way::Function, Way::Namespace, Way::Everything] {
        let prefix = new_prefix();
        let peer = Peer::under(&prefix, &redis.url());
        let key = item_key(&peer, 1);
        let mut entry = None::<Vec<u8>>;
        eventually("the entry is seen before it is evicted", || {
            peer.invalidate(Way::Key, 1);
            assert_eq!(peer.get(1, 1), 1);
            entry = redis.query(&["GET", &key]);
            entry.is_some()
        });
        peer.invalidate(way, 1);
        // This makes the stamp anew.
        assert_eq!(peer.get(1, 2), 2);

        eventually("every stamp is evicted", || {
            flood(&redis);
            keys(&redis, &format!("{prefix}cachekit:stamp:*")).is_empty()
        });
        // As if eviction had spared the old entry: first with no stamps, then with new ones.
        for offer in [3, 4] {
            let mut spare = redis::cmd("PSETEX");
            spare.arg(&key).arg(600_000).arg(&entry).exec(&mut redis.connection()).unwrap();
            assert_eq!(Peer::under(&prefix, &redis.url()).get(1, offer), offer, "{way:?}");
        }
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_holder_whose_lease_is_evicted_stores_nothing() {
    let redis = full_redis();
    let [slow, other] = [(); 2].map(|()| Peer::new(&redis.url()));
    let held = slow.hold(1, 1);
    eventually("the lease is evicted", || {
        flood(&redis);
        keys(&redis, "*:lock").is_empty()
    });
    assert_eq!((held.finish(), other.get(1, 2)), (1, 2));
    assert_ne!(slow.get(1, 3), 1);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_fleet_computes_once_while_older_keys_are_evicted() {
    let redis = full_redis();
    // LRU counts whole seconds, and must be able to tell the junk from a new lease.
    redis.run(&["CONFIG", "SET", "maxmemory-samples", "64"]);
    let junk = keys(&redis, "junk:*");
    eventually("the junk has aged", || {
        let idle = |key| redis.query::<Option<u64>>(&["OBJECT", "IDLETIME", key]);
        junk.iter().all(|key| idle(key).is_none_or(|seconds| seconds >= 2))
    });
    let fleet = Fleet::start(3, &Settings::new(&redis.url()));
    fleet.stampede(100);
    let before = evictions(&redis);
    redis.run(&["SETRANGE", "large", "500000", "x"]);
    eventually("more is evicted", || evictions(&redis) > before);
    fleet.assert_one_run(100);
}
