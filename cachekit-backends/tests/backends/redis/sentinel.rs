use cachekit_backends::{Backend, ErrorKind, RedisConfig};
use cachekit_testbed::{Redis, Sentinel};

use super::{assert_delivers, assert_fails, hold, open, subscribe};
use crate::{assert_conforms, put, read};

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn conforms_before_and_after_the_primary_is_replaced() {
    let fleet = Sentinel::start();
    let backend = open(fleet.url() + "/2");
    assert_conforms(&backend);
    fleet.failover();
    fleet.replica().stop();
    assert_conforms(&backend);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn readonly_leads_to_the_new_primary() {
    let fleet = Sentinel::start();
    let [plain, scripted] = [(); 2].map(|()| open(fleet.url()));
    put(&plain, "key", "old");
    hold(&scripted, "first");
    fleet.failover();
    fleet.demote();

    put(&plain, "key", "new");
    hold(&scripted, "second");
    assert_eq!(fleet.primary().query::<String>(&["GET", "key"]), "new");
    assert!(fleet.primary().query::<bool>(&["EXISTS", "{second}:lock"]));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_subscription_notices_a_failover_and_moves_reads_too() {
    let fleet = Sentinel::start();
    let backend = open(fleet.url());
    put(&backend, "key", "old");
    let mut subscription = subscribe(&backend);
    fleet.failover();
    fleet.primary().run(&["SET", "key", "new"]);

    assert_fails(subscription.next(), ErrorKind::Unavailable, "Sentinel moved the primary");
    assert_eq!(read(&backend, "key").as_deref(), Some("new"));
    assert_delivers(&backend, &mut *subscribe(&backend));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn dead_and_frozen_sentinels_are_passed_over() {
    let (fleet, dead, frozen) = (Sentinel::start(), Redis::start(), Redis::start());
    dead.stop();
    frozen.pause();
    let sentinels = [&dead, &frozen, fleet.sentinel()].map(Redis::address);
    put(&open(RedisConfig::sentinel(Sentinel::MASTER_NAME, sentinels)), "key", "value");
    assert!(fleet.primary().query::<bool>(&["EXISTS", "key"]));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn an_unknown_name_or_a_named_replica_is_unavailable() {
    let fleet = Sentinel::start();
    let unknown = open(RedisConfig::sentinel("other", [fleet.sentinel().address()]));
    assert_fails(unknown.get("key"), ErrorKind::Unavailable, "does not know this master name");

    let port = fleet.replica().port().to_string();
    fleet.sentinel().run(&["SENTINEL", "MONITOR", "other", "127.0.0.1", &port, "2"]);
    assert_fails(unknown.get("key"), ErrorKind::Unavailable, "is not a primary");
}
