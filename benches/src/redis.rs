//! What a call costs when it goes to Redis, in time and in round trips.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use cachekit::cache;
use cachekit_testbed::{Fault, Proxy, Redis};
use redis::{AsyncCommands, AsyncConnectionConfig, Client, Commands, aio::MultiplexedConnection};
use tokio::runtime::{Builder, Runtime};

use crate::{
    caches, invalidation,
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
};

const ROUNDS: usize = 41;
const CALLS: usize = 200;
const VALUE_BYTES: usize = 100;
/// Long enough that commands sent together are all out before the first reply.
const DELAY: Duration = Duration::from_millis(10);
const DELAYED_CALLS: u64 = 10;

static BODIES: AtomicU64 = AtomicU64::new(0);

fn body(key: u64) -> String {
    BODIES.fetch_add(1, Relaxed);
    let mut random = fastrand::Rng::with_seed(key);
    (0..VALUE_BYTES).map(|_| random.alphanumeric()).collect()
}

#[cache(cache = "redis", l1 = false, ttl = 3600)]
async fn awaited(key: u64) -> String {
    body(key)
}

#[cache(cache = "redis", l1 = false, ttl = 3600)]
fn blocking(key: u64) -> String {
    body(key)
}

#[cache(cache = "delayed", l1 = false, ttl = 3600)]
fn delayed(key: u64) -> String {
    body(key)
}

pub fn run() {
    let redis = Redis::start();
    report_hits(&redis);
    report_round_trips(&redis);
    invalidation::report(&redis);
}

fn report_hits(redis: &Redis) {
    caches::connect("redis", &redis.url());
    let client = Client::open(redis.url()).expect("the URL is valid");
    let multi = Builder::new_multi_thread().enable_all().build().expect("a runtime starts");
    let single = Builder::new_current_thread().enable_all().build().expect("a runtime starts");
    single.block_on(awaited(0));
    blocking(0);
    let bodies = BODIES.load(Relaxed);

    let table =
        Table::new("A hit in Redis", ["Caller", "cachekit", "Bare `GET`", "Ratio", "Target: 1.2"]);
    let row = |caller, [ours, bare]: [f64; 2]| {
        let share = ours / bare;
        table.row([caller, &time(ours), &time(bare), &ratio(share), verdict(share <= 1.2)]);
    };
    row("a task on multi-thread tokio", race_async(&client, &multi, true));
    row("`block_on` of multi-thread tokio", race_async(&client, &multi, false));
    row("current-thread tokio", race_async(&client, &single, false));
    row("sync, against a blocking connection", race_blocking(&client));
    assert_eq!(BODIES.load(Relaxed), bodies, "a body ran during the hits");
}

/// The bare connection lives on the caller's runtime, as it would in a program.
fn race_async(client: &Client, runtime: &Runtime, spawned: bool) -> [f64; 2] {
    let untimed = AsyncConnectionConfig::new().set_response_timeout(None);
    let connecting = client.get_multiplexed_async_connection_with_config(&untimed);
    let connection = runtime.block_on(connecting).expect("Redis is up");
    let key = awaited_entry(0).key().expect("the key is valid");
    let bare = || sample_gets(connection.clone(), key.clone());
    let mut ours = || finish(runtime, spawned, sample_hits());
    medians(ROUNDS, [&mut ours, &mut || finish(runtime, spawned, bare())])
}

fn finish(
    runtime: &Runtime,
    spawned: bool,
    sample: impl Future<Output = f64> + Send + 'static,
) -> f64 {
    if spawned {
        runtime.block_on(runtime.spawn(sample)).expect("results are right")
    } else {
        runtime.block_on(sample)
    }
}

async fn sample_hits() -> f64 {
    let start = Instant::now();
    for _ in 0..CALLS {
        assert_eq!(awaited(0).await.len(), VALUE_BYTES);
    }
    nanos_each(start, CALLS)
}

async fn sample_gets(mut connection: MultiplexedConnection, key: String) -> f64 {
    let start = Instant::now();
    for _ in 0..CALLS {
        let stored: Vec<u8> = connection.get(&key).await.expect("Redis is up");
        assert!(stored.len() > VALUE_BYTES);
    }
    nanos_each(start, CALLS)
}

fn race_blocking(client: &Client) -> [f64; 2] {
    let mut connection = client.get_connection().expect("Redis is up");
    let key = blocking_entry(0).key().expect("the key is valid");
    let mut ours = || {
        let start = Instant::now();
        (0..CALLS).for_each(|_| assert_eq!(blocking(0).len(), VALUE_BYTES));
        nanos_each(start, CALLS)
    };
    let mut bare = || {
        let start = Instant::now();
        for _ in 0..CALLS {
            let stored: Vec<u8> = connection.get(&key).expect("Redis is up");
            assert!(stored.len() > VALUE_BYTES);
        }
        nanos_each(start, CALLS)
    };
    medians(ROUNDS, [&mut ours, &mut bare])
}

fn report_round_trips(redis: &Redis) {
    let proxy = Proxy::to(redis);
    caches::connect("delayed", &proxy.url());
    // The first call also connects.
    delayed(u64::MAX);
    proxy.set(Fault::Slow(DELAY));
    let table = Table::new("Round trips", ["Call", "Round trips", "Target", "Verdict"]);
    for (call, bodies, target) in [("an uncontended miss", DELAYED_CALLS, 3), ("a hit", 0, 1)] {
        let before = (proxy.round_trips(), BODIES.load(Relaxed));
        (0..DELAYED_CALLS).for_each(|key| drop(delayed(key)));
        assert_eq!(BODIES.load(Relaxed) - before.1, bodies, "not every call was {call}");
        let each = (proxy.round_trips() - before.0) as f64 / DELAYED_CALLS as f64;
        table.row([call, &each.to_string(), &target.to_string(), verdict(each <= target.into())]);
    }
    assert_eq!(delayed_cache().stats().faults, 0, "a call did not reach Redis");
}
