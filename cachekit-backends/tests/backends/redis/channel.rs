use std::time::{Duration, Instant};

use cachekit_backends::{Channel, ErrorKind, RedisConfig};
use cachekit_testbed::{PATIENCE, Proxy, Redis, assert_can_be_within, redis::pipe, wait_until};

use super::{assert_delivers, assert_fails, open, subscribe};
use crate::{wait, wait_at_most};

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn databases_do_not_hear_each_other() {
    let redis = Redis::start();
    let [first, second] = [0, 1].map(|db| open(RedisConfig::new(redis.url()).database(db)));
    let mut subscription = subscribe(&second);
    wait(first.publish("topic", b"another database's")).unwrap();
    assert_delivers(&second, &mut *subscription);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn an_idle_subscription_lasts_and_a_silent_one_fails() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let (backend, publisher) = (open(proxy.url()), open(redis.url()));
    let mut subscription = subscribe(&backend);
    assert!(wait_at_most(Duration::from_secs(4), subscription.next()).is_none());
    assert_delivers(&publisher, &mut *subscription);

    assert_can_be_within(Duration::from_secs(10), || {
        proxy.heal_new_connections_only();
        let silenced = Instant::now();
        assert_fails(subscription.next(), ErrorKind::Unavailable, "went silent");
        let noticed = silenced.elapsed();
        subscription = subscribe(&backend);
        assert_delivers(&publisher, &mut *subscription);
        noticed
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_closed_subscription_fails_for_good() {
    let redis = Redis::start();
    let mut subscription = subscribe(&open(redis.url()));
    redis.run(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    for _ in 0..2 {
        assert_fails(subscription.next(), ErrorKind::Unavailable, "lost its connection");
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_subscriber_that_never_reads_is_cut_off() {
    let redis = Redis::start();
    let mut subscription = subscribe(&open(redis.url()));
    let mut flood = pipe();
    for _ in 0..20_000 {
        flood.cmd("PUBLISH").arg("topic:0").arg("message");
    }
    flood.exec(&mut redis.connection()).unwrap();
    wait_until("it has unsubscribed", PATIENCE, || redis.info("pubsub_channels").unwrap() == "0");
    let buffered = std::iter::from_fn(|| wait(subscription.next()).ok()).count();
    assert!(buffered < 20_000);
    assert_fails(subscription.next(), ErrorKind::Unavailable, "fell behind");
}
