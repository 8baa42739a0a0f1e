//! Starting, stopping and dying, alone and beside other gateways.

use std::{
    fs,
    io::Write,
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    thread,
};

use cachekit_testbed::{Cluster, PATIENCE, Postgres, Redis, Sentinel, wait_until};
use serde_json::json;

use super::{
    harness::{Served, new_key},
    wire::{Answer, connect},
};
use crate::support::Shell;

fn two_gateways(shell: &Shell) {
    let one = Served::on(shell, &[]);
    let other = Served::spawn(shell, &one.key, &[]).listening();
    one.ask("PUT /cache/n/k", "1").ok();
    assert_eq!(other.get("/cache/n/k").ok(), "1");
    one.ask("PUT /cache/n/k", "2").ok();
    wait_until("the other's copy is dropped", PATIENCE, || other.get("/cache/n/k").ok() == "2");
    one.ask("PUT /namespaces/n/renames", r#"{"a":"b"}"#).ok();
    assert_eq!(other.get("/namespaces/n/renames").json(), json!({"a": "b"}));

    let (latest, key) = (AtomicU32::new(0), format!("X-API-Key: {}", one.key));
    let write_until_it_dies = |client: u32| {
        let put =
            |n: &u32| Answer::to(&one.http, &format!("PUT /cache/n/{client}-{n}"), &[&key], b"7");
        let acknowledged = (0..).take_while(|n| put(n).is_ok_and(|it| it.status == 204));
        acknowledged
            .inspect(|_| _ = latest.fetch_add(1, SeqCst))
            .map(|n| format!("{client}-{n}"))
            .collect::<Vec<_>>()
    };
    let keys: Vec<String> = thread::scope(|scope| {
        let clients = [0, 1, 2, 3].map(|client| scope.spawn(move || write_until_it_dies(client)));
        wait_until("many are written", PATIENCE, || latest.load(SeqCst) > 100);
        one.signal("KILL");
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let read = other.ask("POST /namespaces/n/mget", &json!({"keys": keys}).to_string()).json();
    assert_eq!(
        (read["values"].as_object().unwrap().len(), &read["missing"]),
        (keys.len(), &json!([]))
    );
}

#[test]
fn two_share_a_file_and_one_is_killed() {
    two_gateways(&Shell::new(&[]));
}

#[test]
#[ignore = "needs redis-server and PostgreSQL"]
fn two_share_a_cluster_above_postgres_and_one_is_killed() {
    let (cluster, postgres) = (Cluster::start(), Postgres::start());
    two_gateways(&Shell::new(&["--redis", &cluster.url(), "--store", &postgres.url()]));
}

#[test]
#[ignore = "needs redis-server and PostgreSQL"]
fn two_share_sentinel_above_postgres_and_one_is_killed() {
    let (sentinel, postgres) = (Sentinel::start(), Postgres::start());
    two_gateways(&Shell::new(&["--redis", &sentinel.url(), "--store", &postgres.url()]));
}

#[test]
#[ignore = "needs redis-server and PostgreSQL"]
fn it_waits_for_its_store_and_outlasts_an_outage() {
    let (redis, postgres) = (Redis::start(), Postgres::start());
    let shell = Shell::new(&["--redis", &redis.url(), "--store", &postgres.url()]);
    let (key, port) = (new_key(&shell, "root", "admin"), cachekit_testbed::Port::reserve());
    postgres.stop();
    let served = Served::spawn(&shell, &key, &["--http", &port.number.to_string()]);
    served.wait_for_log("waiting for the store");
    assert!(connect(&format!("127.0.0.1:{}", port.number)).is_err());
    postgres.restart();
    let served = served.listening();
    served.ask("PUT /cache/n/k", "1").ok();
    assert_eq!(served.get("/cache/n/k").ok(), "1");

    postgres.stop();
    wait_until("it is not ready", PATIENCE, || served.get("/ready").status == 503);
    assert_eq!((served.get("/health").status, served.get("/cache/n/k").ok()), (200, "1".into()));
    assert!(served.get("/status").ok().contains("not ready"));
    assert_eq!(served.ask("PUT /cache/n/other", "2").status, 503);
    postgres.restart();
    wait_until("it takes writes", PATIENCE, || served.ask("PUT /cache/n/other", "2").status == 204);
    wait_until("it is ready", PATIENCE, || served.get("/ready").status == 200);

    // The command is not told of Redis, so it could not reach a copy there.
    Shell::new(&["--store", &postgres.url()]).ok(&["apikey", "revoke", "root"]);
    assert_eq!(served.get("/cache/n/k").status, 401);
}

#[test]
#[ignore = "needs redis-server"]
fn with_redis_away_reads_go_to_the_source_of_truth() {
    let redis = Redis::start();
    let shell = Shell::new(&["--redis", &redis.url(), "--store", "sqlite:shop.db"]);
    let one = Served::on(&shell, &[]);
    let other = Served::spawn(&shell, &one.key, &[]).listening();
    one.ask("PUT /cache/default/k", "1").ok();
    assert_eq!(other.get("/cache/default/k").ok(), "1");
    redis.stop();
    assert!(one.redis().ask("INCR k").starts_with("-NOTANNOUNCED"));
    wait_until("the other has it", PATIENCE, || other.get("/cache/default/k").ok() == "2");
    one.ask("PUT /cache/default/k", "3").refused(502, "not_announced");
    assert_eq!((other.get("/cache/default/k").ok(), other.get("/ready").status), ("3".into(), 200));
}

#[test]
fn a_redb_file_keeps_its_values_across_a_restart() {
    let shell = Shell::new(&["--store", "redb:shop.redb"]);
    let mut served = Served::on(&shell, &[]);
    served.ask("PUT /cache/n/k", "1").ok();
    served.signal("INT");
    assert_eq!(served.exit_code(), Some(0));
    assert_eq!(Served::spawn(&shell, &served.key, &[]).listening().get("/cache/n/k").ok(), "1");
}

#[test]
fn a_configured_redb_file_is_opened_once() {
    let shell = Shell::new(&["--config", "caches.toml"]);
    let config = "[caches.default]\nsource = { store = \"redb\", path = \"shop.redb\" }\n";
    fs::write(shell.path("caches.toml"), config).unwrap();
    let served = Served::on(&shell, &[]);
    served.ask("PUT /cache/n/k", "1").ok();
    assert!(!served.log().contains("waiting for the store"));
}

#[test]
fn sigterm_finishes_requests_and_drains_queued_writes() {
    let shell = Shell::new(&["--config", "caches.toml"]);
    let config = "[caches.default]\nsource = { store = \"sqlite\", path = \"shop.db\" }\nwrites = { strategy = \"back\" }\n";
    fs::write(shell.path("caches.toml"), config).unwrap();
    let mut served = Served::on(&shell, &[]);
    let mut idle = served.redis();
    assert_eq!(idle.ask("SET queued 1"), "+OK");
    shell.run(&["get", "default", "queued"]).fails(1, "queued");
    let mut slow = connect(&served.http).unwrap();
    let head = format!("X-API-Key: {}\r\nExpect: 100-continue\r\nContent-Length: 2", served.key);
    write!(slow, "PUT /api/v1/cache/default/slow HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    assert_eq!(Answer::read(&mut slow).unwrap().status, 100);

    served.signal("TERM");
    wait_until("it stops accepting", PATIENCE, || {
        connect(&served.http).is_err() && connect(&served.resp).is_err()
    });
    assert_eq!(idle.reply(), "");
    slow.write_all(b"42").unwrap();
    assert_eq!(Answer::read(&mut slow).unwrap().status, 204);
    assert_eq!(served.exit_code(), Some(0), "{}", served.log());
    assert_eq!(
        ["queued", "slow"].map(|key| shell.json(&["get", "default", key])[0]["value"].clone()),
        [json!("1"), json!(42)]
    );
}

#[test]
fn a_wrong_setting_ends_it_at_once() {
    let (shell, served) = Served::fresh(&[]);
    fs::write(shell.path("junk.db"), "x".repeat(5000)).unwrap();
    for (flags, code, cause) in [
        (&["--http", &served.http][..], 2, "--http"),
        (&["--http", "eighty"], 2, "HOST:PORT"),
        (&["--backup-keep", "3"], 2, "--backup-dir"),
        (&["--store", "sqlite:junk.db"], 3, "junk.db"),
        (&["--store", "sqlite:no/such/folder.db"], 2, "folder.db"),
    ] {
        shell.run(&[&["serve", "--resp", "off"], flags].concat()).fails(code, cause);
    }
}
