//! What the conformance suite cannot see of a scan: other programs' keys, and shards.

use std::collections::BTreeSet;

use cachekit_backends::{RedisBackend, Scan};
use cachekit_testbed::{Cluster, Redis};

use super::{hold, open};
use crate::{put, wait};

fn list(backend: &RedisBackend, mut cursor: Option<String>) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    loop {
        let page = wait(backend.scan("", cursor.as_deref(), 5)).unwrap();
        keys.extend(page.keys);
        cursor = page.next;
        if cursor.is_none() {
            return keys;
        }
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn leases_and_unreadable_keys_are_left_out() {
    let redis = Redis::start();
    let backend = open(redis.url());
    for key in ["plain", "{braced}"] {
        put(&backend, key, "value");
        hold(&backend, key);
    }
    redis.run(&["LPUSH", "list", "item"]);
    redis.run(&["EVAL", r"redis.call('SET', '\255', 'value')", "0"]);
    assert_eq!(Vec::from_iter(list(&backend, None)), ["plain", "{braced}"]);
    assert_eq!(redis.calls("keys"), 0);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn every_shard_is_listed_and_a_cursor_of_another_layout_begins_again() {
    let cluster = Cluster::start();
    let backend = open(cluster.url());
    let keys: BTreeSet<_> = (0..60).map(|n| n.to_string()).collect();
    keys.iter().for_each(|key| put(&backend, key, "value"));
    assert_eq!(list(&open(cluster.url()), None), keys);
    assert_eq!(list(&backend, Some("1-2-3".to_owned())), keys);
}
