//! The same behaviour on Redis as people run it.

use cachekit_testbed::{Redis, Sentinel};

use crate::{
    history::History,
    invalidation,
    support::{Fleet, Peer, Settings, Way, eventually, item_key, leases},
};

/// One run, every invalidation, the fence, and a short history.
pub fn assert_fleet_behaviour(url: &str) {
    let fleet = Fleet::start(3, &Settings::new(url));
    fleet.stampede(100);
    fleet.assert_one_run(100);

    invalidation::assert_copies_are_dropped(url);
    invalidation::assert_a_slow_computation_is_fenced_out(url);
    invalidation::assert_a_later_caller_does_not_wait(url);

    let history = History::start(&History::lagging(url));
    history.advance(40);
    history.assert_sound();
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn over_tls_with_a_client_certificate() {
    let redis = Redis::builder().tls().config("tls-auth-clients yes").start();
    let files = redis.certificates();
    let [ca, cert, key] = [&files.ca, &files.client_cert, &files.client_key].map(|it| it.display());
    let options = format!("require_tls=true&ca={ca}&cert={cert}&key={key}");
    assert_fleet_behaviour(&format!("{}?{options}", redis.tls_url()));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn over_a_unix_socket() {
    assert_fleet_behaviour(&Redis::start().unix_url());
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn as_a_user_with_only_the_commands_in_the_manual() {
    let redis = Redis::builder().password("not for cachekit").start();
    let manual = include_str!("../../docs/redis.md");
    let rules = manual.lines().find_map(|it| it.strip_prefix("ACL SETUSER cachekit on >PASSWORD"));
    let url = redis.add_user("app", "p@ss/word", rules.expect("the manual has the rules"));
    assert_fleet_behaviour(&format!("{url}/3"));
    assert_eq!(redis.query::<Vec<redis::Value>>(&["ACL", "LOG"]), []);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn over_several_connections() {
    let redis = Redis::start();
    assert_fleet_behaviour(&format!("{}?connections=4", redis.url()));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn through_a_sentinel_failover() {
    let sentinel = Sentinel::start();
    let (url, promoted) = (sentinel.url(), sentinel.replica());
    let fleet = Fleet::start(3, &Settings::new(&url));
    fleet.stampede(100);
    let [slow, other] = [(); 2].map(|()| Peer::new(&url));
    let outdated = slow.hold(1, 1);
    assert_eq!((slow.get(2, 1), slow.get(3, 1)), (1, 1));
    let last_key = item_key(&slow, 3);
    eventually("the replica has it all", || promoted.query(&["EXISTS", &last_key]));
    assert_eq!(leases(promoted).len(), 2);

    sentinel.failover();
    eventually("all five have moved", || {
        let subscribers: String = promoted.query(&["CLIENT", "LIST", "TYPE", "pubsub"]);
        // The sentinel subscribes too.
        subscribers.lines().filter(|client| !client.contains("name=sentinel")).count() == 5
    });
    sentinel.demote();

    // Leases and values from before the failover still count, and can still be invalidated.
    fleet.assert_one_run(100);
    other.invalidate(Way::Key, 1);
    assert_eq!((outdated.finish(), other.get(1, 2), slow.get(1, 3)), (1, 2, 2));
    assert_eq!((other.get(2, 9), slow.get(2, 9)), (1, 1));
    other.invalidate(Way::Tag, 2);
    eventually("the tag arrives", || slow.get(2, 2) == 2);

    assert_fleet_behaviour(&url);
}
