//! `batch` functions on real servers.

use std::{collections::HashMap, ops::Range};

use cachekit::{cache, testing::Scope};
use cachekit_testbed::{Cluster, Proxy, Redis};

use crate::support::builder;

#[cache(batch, l1 = false, tags("id:{id}"))]
fn doubles(ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|&id| (id, 2 * id)).collect()
}

#[cache::minimal(batch, l1 = false, skip(offset))]
fn shifted(offset: u32, ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|&id| (id, id + offset)).collect()
}

fn on(url: &str) -> Scope {
    Scope::with(builder().redis(url).build().unwrap())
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
    // Misses are read, leased and stored, and hits only read.
    proxy.assert_round_trips(3, |run| call(200 * run..200 * (run + 1)));
    proxy.assert_round_trips(1, |_| call(200..400));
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
