//! The sinks for Redis Streams and RabbitMQ, against real servers that come and go.

use std::collections::BTreeSet;

use cachekit::{
    Cache,
    events::{RabbitMq, RedisStream, Route, Sink},
};
use cachekit_testbed::{self as testbed, Cluster, Fault, PATIENCE, Proxy, Redis, wait_until};
use cachekit_tests::logs;
use lapin::{Connection, ConnectionProperties};
use serde_json::Value;

fn with(sink: impl Sink) -> Cache {
    Cache::builder().drain_timeout(PATIENCE).sink("out", sink, Route::all()).build().unwrap()
}

fn set(cache: &Cache, key: &str) {
    cache.blocking().namespace("a.\"b\"\n").set(key, &0).unwrap();
}

fn set_and_flush(cache: &Cache, key: &str) {
    set(cache, key);
    cache.blocking().flush().unwrap();
    assert_eq!(cache.health().sinks[0].queued, 0, "{}", cache.health());
}

fn await_failure(cache: &Cache) -> String {
    let mut failure = None;
    wait_until("the sink has failed", PATIENCE, || {
        failure = cache.health().sinks.remove(0).failure;
        failure.is_some()
    });
    format!("{:?}", failure.unwrap())
}

fn key_of(json: &[u8]) -> String {
    serde_json::from_slice::<Value>(json).unwrap()["key"].as_str().unwrap().to_owned()
}

fn keys_in(redis: &Redis, stream: &str) -> Vec<String> {
    let entries: Vec<testbed::redis::Value> = redis.query(&["XRANGE", stream, "-", "+"]);
    let key = |entry| {
        let (_id, fields): (String, Vec<String>) = testbed::redis::from_redis_value(entry).unwrap();
        assert_eq!(fields[0], "event");
        key_of(fields[1].as_bytes())
    };
    entries.into_iter().map(key).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_stream_is_trimmed_and_outlasts_an_outage() {
    let redis = Redis::start();
    let cache = with(RedisStream::new(redis.unix_url()).stream("s").max_len(2));
    for key in ["1", "2", "3\n\""] {
        set_and_flush(&cache, key);
    }
    assert_eq!(keys_in(&redis, "s"), ["2", "3\n\""]);

    redis.stop();
    set(&cache, "4");
    await_failure(&cache);
    redis.restart();
    set_and_flush(&cache, "5");
    assert_eq!(keys_in(&redis, "s"), ["4", "5"]);

    redis.run(&["SET", "s", "no stream"]);
    set(&cache, "6");
    assert!(await_failure(&cache).contains("XADD"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_stream_is_found_in_a_cluster() {
    let cluster = Cluster::start();
    set_and_flush(&with(RedisStream::new(cluster.url())), "k");
    let owner = &cluster.nodes()[cluster.owner_of("cachekit:events")];
    assert_eq!(keys_in(owner, "cachekit:events"), ["k"]);
}

/// One test, because the broker is slow to start.
#[test]
#[ignore = "needs rabbitmq-server"]
fn rabbitmq_confirms_reconnects_and_speaks_tls() {
    logs::start();
    let broker = testbed::RabbitMq::start();
    let proxy = Proxy::to_port(broker.port());
    let cache = with(RabbitMq::new(broker.url_through(&proxy.address())));
    set_and_flush(&cache, "declares the exchange");

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (_connection, channel) = runtime.block_on(async {
        let connection =
            Connection::connect(&broker.url(), ConnectionProperties::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        let durable = lapin::options::QueueDeclareOptions { durable: true, ..Default::default() };
        channel.queue_declare("q".into(), durable, Default::default()).await.unwrap();
        let (exchange, pattern) = ("cachekit.events".into(), "inserted.*".into());
        let bind = channel.queue_bind(
            "q".into(),
            exchange,
            pattern,
            Default::default(),
            Default::default(),
        );
        bind.await.unwrap();
        (connection, channel)
    });

    // Nothing counts as delivered until the broker has confirmed it.
    broker.pause();
    set(&cache, "frozen");
    assert_eq!(cache.health().sinks[0].queued, 1);
    proxy.set(Fault::Reset);
    await_failure(&cache);
    assert_eq!(cache.health().sinks[0].delivered, 1);
    broker.resume();
    proxy.heal();
    set_and_flush(&cache, "reconnected");

    let trusting = RabbitMq::new(broker.tls_url()).ca_file(&broker.certificates().ca);
    set_and_flush(&with(trusting), "over TLS");
    for url in [broker.tls_url(), broker.url().replace("hunter2", "hunter2-wrong")] {
        let refused = with(RabbitMq::new(url));
        set(&refused, "refused");
        assert!(!await_failure(&refused).contains("hunter2"));
    }
    assert_eq!(logs::containing("rabbit-hunter2"), [""; 0]);

    let next = || runtime.block_on(channel.basic_get("q".into(), Default::default())).unwrap();
    let keys: BTreeSet<_> = std::iter::from_fn(next)
        .inspect(|message| assert_eq!(message.routing_key.as_str(), "inserted.a%2E\"b\"%0A"))
        .map(|message| key_of(&message.data))
        .collect();
    assert_eq!(Vec::from_iter(keys), ["frozen", "over TLS", "reconnected"]);
}
