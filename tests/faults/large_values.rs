//! A large value is slow to arrive, and that is no outage.

use std::time::{Duration, Instant};

use cachekit::{
    BreakerState, Cache, ErrorKind,
    backend::{Backend, RedisBackend, Reply, Stored},
    cache,
};
use cachekit_testbed::{PATIENCE, Redis};

use crate::support::{Process, Source, eventually, fixed_timeout, noise, patient};

const SIZE: usize = 24 << 20;

#[cache(l1 = false, skip(source))]
fn large(source: &Source) -> String {
    source.read(0);
    noise(SIZE)
}

/// Reads the value until it arrives. No attempt may open the breaker.
fn read_it(reader: &Process) {
    eventually("the value is read", || {
        let found = reader.run(|| large_entry().peek());
        assert_eq!(reader.health().breaker, BreakerState::Closed);
        found.map(|found| assert!(found == Some(noise(SIZE)))).is_ok()
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn one_that_arrives_within_the_timeout_is_read_by_a_cold_or_an_adapted_process() {
    let redis = Redis::start();
    let writer = Process::ready(patient().redis(redis.url()));
    writer.run(|| large(&Source::default()));
    let key = writer.run(|| large_entry().key()).unwrap();
    assert!(redis.query::<usize>(&["STRLEN", &key]) > SIZE);

    let reader = || Process::ready(Cache::builder().timeout(PATIENCE).redis(redis.url()));
    read_it(&reader());
    let adapted = reader();
    adapted.adapt_down_to(Duration::from_millis(50));
    read_it(&adapted);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_redis_backend_counts_what_arrives() {
    let redis = Redis::start();
    redis.run(&["SET", "key", &noise(100_000)]);
    let backend = RedisBackend::new(redis.url()).unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(backend.get("key")).unwrap();
    assert!((100_000..101_000).contains(&backend.bytes_received()));
}

/// Receives 100 MB a second, and takes this long over a read.
struct Streaming(Instant, Duration);

impl Backend for Streaming {
    fn get<'a>(&'a self, _: &'a str) -> Reply<'a, Option<Stored>> {
        Box::pin(async {
            tokio::time::sleep(self.1).await;
            Ok(None)
        })
    }

    fn set<'a>(&'a self, _: &'a str, _: &'a [u8], _: Option<Duration>) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    fn delete<'a>(&'a self, _: &'a str) -> Reply<'a, bool> {
        Box::pin(async { Ok(false) })
    }

    fn exists<'a>(&'a self, _: &'a str) -> Reply<'a, bool> {
        Box::pin(async { Ok(false) })
    }

    fn bytes_received(&self) -> u64 {
        self.0.elapsed().as_micros() as u64 * 100
    }
}

#[test]
fn a_read_outlasts_its_timeout_while_bytes_arrive_but_not_for_ever() {
    let peek = |takes, largest: &str| {
        let builder = fixed_timeout(Duration::from_millis(20)).max_value_size(largest);
        let process = Process::start(builder.backend(Streaming(Instant::now(), takes)));
        process.run(|| large_entry().peek()).map_err(|fault| fault.kind())
    };
    assert_eq!(peek(Duration::from_millis(200), "512MiB"), Ok(None));
    assert_eq!(peek(Duration::from_secs(3600), "1MiB"), Err(ErrorKind::Timeout));
}
