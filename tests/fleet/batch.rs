//! `batch` functions on real servers.

use std::{collections::HashMap, ops::Range, time::Duration};

use cachekit::{Cache, cache, testing::Scope};
use cachekit_testbed::{Cluster, Fault, Proxy, Redis};

#[cache(batch, l1 = false, tags("id:{id}"))]
fn doubles(ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|&id| (id, 2 * id)).collect()
}

#[cache::minimal(batch, l1 = false, skip(offset))]
fn shifted(offset: u32, ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|&id| (id, id + offset)).collect()
}

fn on(url: &str) -> Scope {
    Scope::with(
        Cache::builder().redis(url).timeout("60s").min_timeout("60s").lease("60s").build().unwrap(),
    )
}

fn call(ids: Range<u32>) {
    assert_eq!(doubles(&ids.clone().collect::<Vec<_>>()), ids.map(|id| (id, 2 * id)).collect());
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn round_trips_do_not_grow_with_the_ids() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let _scope = on(&proxy.url()).enter();
    call(0..2);
    proxy.set(Fault::Slow(Duration::from_millis(200)));
    let trips = |ids| {
        let before = proxy.round_trips();
        call(ids);
        proxy.round_trips() - before
    };
    // The subscription's heartbeat and a slow machine add a few.
    let (misses, hits) = (trips(100..300), trips(100..300));
    assert!(
        misses < 20 && hits < 5,
        "{misses} round trips for 200 misses, and {hits} for the hits"
    );
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_batch_spans_a_cluster_and_several_rounds() {
    let cluster = Cluster::start();
    let _scope = on(&cluster.url()).enter();
    call(0..6000);
    cachekit::default_cache().blocking().invalidate_tag("id:7").unwrap();
    call(0..6000);
    assert_eq!(doubles_cache().stats().misses, 6001);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_hundred_thousand_ids_go_through_redis() {
    let (redis, ids) = (Redis::start(), (0..100_000).collect::<Vec<_>>());
    let _scope = on(&redis.url()).enter();
    for offset in [0, 1] {
        let rows = shifted(offset, &ids);
        assert!(rows.len() == ids.len() && rows.iter().all(|(id, value)| id == value));
    }
}
