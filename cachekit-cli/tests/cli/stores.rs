//! One story, with a live program, on each kind of store.

use std::fs;

use cachekit::{
    CacheBuilder, Ttl,
    backend::{PostgresBackend, RedbBackend},
};
use cachekit_testbed::{Cluster, PATIENCE, Postgres, Redis, wait_until};
use serde_json::json;

use crate::{
    program::{self, FUNCTIONS, becomes, greet, patient, pin, user, user_entry},
    support::Shell,
};

/// `functions` are those that the cache can hold.
fn story(shell: &Shell, builder: CacheBuilder, functions: &[program::Function]) {
    let (cache, _inside) = program::start(builder);
    let users = cache.namespace("users").blocking();
    let with_key = |arguments: &[&str]| shell.run_with_key(arguments).ok();
    for id in 1..=4 {
        functions.iter().for_each(|function| assert_eq!(function(id, "first"), "first"));
    }
    users.set_many((0..1500).map(|n| (format!("key {n}"), n))).unwrap();
    users.with_ttl(Ttl::Never).set("motto", "old").unwrap();
    let entries = 1501 + 4 * functions.len();

    let counts: Vec<_> = shell.json(&["ls"]).iter().map(|row| row["entries"].clone()).collect();
    assert_eq!(counts, [1501, 4, 4, 4][..=functions.len()]);
    assert_eq!(shell.json(&["keys", "users", "key 14??"]).len(), 100);
    assert_eq!(shell.json(&["backup", "users", "users.jsonl.gz"])[0]["entries"], entries);

    assert_eq!(users.get::<String>("motto").unwrap().unwrap(), "old");
    shell.ok(&["set", "users", "motto", "\"new\""]);
    let motto_becomes = |it| {
        wait_until("it changes", PATIENCE, || users.get::<String>("motto").unwrap().unwrap() == it)
    };
    motto_becomes("new");

    shell.ok(&["invalidate", "key", "users", &user_entry(1).key().unwrap()]);
    becomes(user, 1, "by key");
    assert_eq!(user(2, "other"), "first");
    with_key(&["invalidate", "tag", "user:2", "--yes"]);
    becomes(user, 2, "by tag");
    becomes(pin, 2, "by tag");
    assert_eq!(user(3, "other"), "first");
    shell.ok(&["invalidate", "function", "users", "user", "--yes"]);
    becomes(user, 3, "by function");
    assert_eq!(pin(3, "other"), "first");
    shell.ok(&["invalidate", "namespace", "users", "--delete", "--yes"]);
    assert!(shell.json(&["ls"]).is_empty(), "orphans are left out");
    functions.iter().for_each(|&function| becomes(function, 3, "by namespace"));
    users.set("motto", "newer").unwrap();
    motto_becomes("newer");

    // No master key is given, and the program has copies of what is replaced.
    assert_eq!(
        shell.json(&["restore", "users", "users.jsonl.gz", "--yes"])[0]["restored"],
        entries
    );
    motto_becomes("old");
    wait_until("its copy is dropped", PATIENCE, || user(3, "miss") == "first");
    functions.iter().for_each(|function| assert_eq!(function(1, "miss"), "first"));
    assert_eq!(users.get::<u32>("key 1499").unwrap(), Some(1499));
    assert_eq!(users.ttl("motto").unwrap(), Some(Ttl::Never));

    with_key(&["invalidate", "tag", "user:1", "--yes"]);
    becomes(user, 1, "restored, then tagged");
    becomes(pin, 1, "restored, then tagged");
    if functions.len() == FUNCTIONS.len() {
        shell.ok(&["invalidate", "function", "users", "greet", "--yes"]);
        becomes(greet, 1, "by operation");
    }
    assert!(shell.json(&["doctor"]).iter().all(|finding| finding["status"] != "fail"));

    // The keys are edited in a file, while the program has a copy of one.
    assert_eq!(shell.json(&["export", "users", "users.csv"])[0]["exported"], 1501);
    let table = fs::read_to_string(shell.path("users.csv")).unwrap();
    fs::write(shell.path("users.csv"), table.replace("motto,old", "motto,edited")).unwrap();
    motto_becomes("old");
    let import =
        ["import", "users", "users.csv", "--key", "key", "--value", "value", "--ttl", "10h", "-y"];
    assert_eq!(shell.json(&import)[0]["imported"], 1501);
    motto_becomes("edited");
    assert_eq!(users.get::<String>("key 1499").unwrap().unwrap(), "1499");
}

#[test]
fn sqlite() {
    let shell = Shell::sqlite();
    story(&shell, patient().backend(shell.sqlite_store()), &FUNCTIONS);
}

#[test]
#[ignore = "needs redis-server"]
fn redis() {
    let redis = Redis::start();
    story(&Shell::new(&["--redis", &redis.url()]), patient().redis(redis.url()), &FUNCTIONS);
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_with_a_key_prefix() {
    let cluster = Cluster::start();
    let shell = Shell::new(&["--redis", &cluster.url(), "--key-prefix", "app:"]);
    story(&shell, patient().redis(cluster.url()).key_prefix("app:"), &[user, pin]);
}

#[test]
#[ignore = "needs redis-server and PostgreSQL"]
fn redis_above_postgres() {
    let (redis, postgres) = (Redis::start(), Postgres::start());
    let shell = Shell::new(&["--redis", &redis.url(), "--store", &postgres.url()]);
    let tiers = patient().redis(redis.url()).backend(PostgresBackend::new(postgres.url()).unwrap());
    story(&shell, tiers, &[user, pin]);
    assert_eq!(shell.ok(&["doctor"]).matches("version").count(), 2);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_above_a_source_of_truth() {
    let redis = Redis::start();
    let shell = Shell::new(&["--redis", &redis.url(), "--store", "sqlite:cache.db"]);
    story(&shell, patient().redis(redis.url()).source(shell.sqlite_store()), &FUNCTIONS);
}

#[test]
#[ignore = "needs redis-server"]
fn an_empty_source_of_truth_is_not_taken_for_a_tier_below_redis() {
    let redis = Redis::start();
    let shell = Shell::new(&["--redis", &redis.url(), "--store", "sqlite:cache.db"]);
    let _program = program::start(patient().redis(redis.url()).source(shell.sqlite_store()));
    user(1, "first");
    assert_eq!(shell.json(&["keys", "users"]).len(), 1);
    shell.run_with_key(&["invalidate", "tag", "user:1", "--yes"]).ok();
    becomes(user, 1, "by tag");
}

#[test]
fn redb_as_a_source_of_truth() {
    let shell = Shell::new(&["--store", "redb:shop.redb"]);
    shell.ok(&["set", "prices", "tea", "499", "--store-role", "source"]);
    shell.ok(&["invalidate", "namespace", "prices", "--yes"]);
    let got = &shell.json(&["get", "prices", "tea"])[0];
    assert_eq!((&got["value"], &got["ttl_ms"]), (&json!(499), &json!(null)));

    let cache =
        patient().source(RedbBackend::open(shell.path("shop.redb")).unwrap()).build().unwrap();
    assert_eq!(cache.namespace("prices").blocking().get::<u32>("tea").unwrap(), Some(499));
    shell.run(&["ls"]).fails(3, "shop.redb");
}
