use cachekit_backends::{Backend, Channel, ErrorKind, Leases, RedisConfig, Token};
use cachekit_testbed::{Cluster, PATIENCE, Redis, wait_until};

use super::{
    SECRET, assert_delivers, assert_error, assert_fails, hold, open, subscribe, wait_until_reads,
};
use crate::{MINUTE, assert_conforms, examine, new_runtime, put, read, wait};

fn key_on(cluster: &Cluster, node: usize) -> String {
    (0..).map(|at| format!("key {at}")).find(|key| cluster.owner_of(key) == node).unwrap()
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn conforms_from_one_seed_with_no_redirects() {
    let cluster = Cluster::start();
    assert_conforms(&open(RedisConfig::cluster([cluster.nodes()[0].address()]).connections(2)));
    for node in cluster.nodes() {
        assert!(node.calls("set") > 0);
        assert_eq!((node.query::<u64>(&["DBSIZE"]), node.info("errorstat_MOVED")), (0, None));
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn with_every_slot_half_migrated_only_commit_is_busy() {
    let cluster = Cluster::start();
    cluster.begin_migrating_every_slot();
    let report = examine(&open(cluster.url()));
    for failure in &report.failures {
        assert!(failure.check.contains("commit"), "{report}");
        assert_error(failure.error.as_ref().unwrap(), ErrorKind::Busy, "TRYAGAIN");
    }
    assert!(cluster.nodes().iter().all(|node| node.calls("asking") > 0));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_key_and_its_lease_may_be_on_different_nodes() {
    let cluster = Cluster::start();
    let backend = open(cluster.url());
    for moved in ["key", "{key}:lock"] {
        put(&backend, "key", "old");
        let token = hold(&backend, "key");
        let migration = cluster.begin_migrating("key");
        migration.move_key(moved);

        assert_eq!(read(&backend, "key").as_deref(), Some("old"));
        let rival = wait(backend.acquire("key", Token::random(), MINUTE)).unwrap();
        assert!(rival.busy_for.is_some() && rival.stored.is_some());
        assert!(wait(backend.renew("key", token, MINUTE)).unwrap());
        assert_fails(backend.commit("key", token, b"new", None), ErrorKind::Busy, "TRYAGAIN");
        assert!(wait(backend.delete("key")).unwrap());
        assert!(!wait(backend.renew("key", token, MINUTE)).unwrap());

        let token = hold(&backend, "key");
        migration.finish();
        assert!(wait(backend.commit("key", token, b"new", None)).unwrap().held);
        let owner = &cluster.nodes()[cluster.owner_of("key")];
        assert_eq!(owner.query::<String>(&["GET", "key"]), "new");
    }
}

#[track_caller]
fn assert_recovers_from(fault: fn(&Redis)) {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(1);
    let (lost, spared) = (key_on(&cluster, 1), key_on(&cluster, 2));
    let backend = open(RedisConfig::cluster([cluster.nodes()[1].address()]));
    put(&backend, &lost, "value");
    wait_until("it is replicated", PATIENCE, || cluster.nodes()[replica].query(&["DBSIZE"]));

    fault(&cluster.nodes()[1]);
    put(&backend, &spared, "value");
    cluster.promote(replica, 1);
    wait_until_reads(&backend, &lost, "value");
    // Each begins at another node, so one of them meets the dead one.
    for _ in cluster.nodes() {
        assert_delivers(&backend, &mut *subscribe(&backend));
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn recovers_when_its_only_seed_dies() {
    assert_recovers_from(Redis::stop);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn recovers_when_its_only_seed_freezes() {
    assert_recovers_from(Redis::pause);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn messages_pass_with_any_one_node_down_and_tasks_end() {
    let (cluster, runtime) = (Cluster::start(), new_runtime());
    let backend = open(cluster.url());
    runtime.block_on(backend.get("key")).unwrap();
    cluster.nodes()[cluster.owner_of("topic:0")].stop();
    let mut subscription = runtime.block_on(backend.subscribe("topic")).unwrap();
    runtime.block_on(backend.publish("topic", b"message")).unwrap();
    assert_eq!(wait(subscription.next()).unwrap(), b"message");
    drop((backend, subscription));
    wait_until("its tasks have ended", PATIENCE, || runtime.metrics().num_alive_tasks() == 0);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_wrong_scheme_is_corrected() {
    let (cluster, single) = (Cluster::start(), Redis::start());
    let node = cluster.nodes()[0].url();
    assert_fails(open(&node).get(&key_on(&cluster, 1)), ErrorKind::Config, "redis+cluster://");
    assert_fails(open(node + "/1").get(SECRET), ErrorKind::Config, "redis+cluster://");
    let backend = open(RedisConfig::cluster([single.address()]));
    assert_fails(backend.get(SECRET), ErrorKind::Config, "use a redis:// URL");
}
