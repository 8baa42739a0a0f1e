//! A large value is slow to arrive, and that is no outage.

use std::time::Duration;

use cachekit::{BreakerState, Cache, cache};
use cachekit_testbed::Redis;

use crate::support::{Process, Source, eventually, noise, patient};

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

    // Long enough for the transfer on a busy machine.
    let reader = || Process::ready(Cache::builder().timeout("20s").redis(redis.url()));
    read_it(&reader());
    let adapted = reader();
    adapted.adapt_down_to(Duration::from_millis(50));
    read_it(&adapted);
}
