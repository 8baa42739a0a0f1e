//! Creating the tables, their version, and privileges.

use cachekit_backends::{Backend, ErrorKind, Leases, Scan, Token};
use futures_util::future::try_join_all;

use super::{SECRET, SERVER, assert_refused, config, config_at, open};
use crate::{MINUTE, put, read, wait};

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn version_1_opens() {
    SERVER.query(include_str!("../../fixtures/postgres-v1.sql"));
    let backend = open(config("cachekit").schema("fixture_v1"));
    let long = "k".repeat(2000);
    let values = [("forever", "kept"), ("timed", "until 2100"), ("nul\0é", "\0"), (&long, "long")];
    for (key, value) in values {
        let stored = wait(backend.get(key)).unwrap().unwrap();
        assert_eq!(
            (&*stored.bytes, stored.remaining.is_some()),
            (value.as_bytes(), key == "timed")
        );
    }
    let keys = wait(backend.scan("", None, 100)).unwrap().keys;
    assert_eq!(keys, ["forever", &long, "nul\0é", "stamp", "timed"]);
    let stamps = wait(backend.keep_stamps(&["stamp"], MINUTE)).unwrap();
    assert_eq!(stamps[0].to_string(), "0123456789abcdef");
    let holder = Token::parse(b"000000000000002a").unwrap();
    assert!(wait(backend.commit("leased", holder, b"new", None)).unwrap().awaited);
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn processes_may_race_to_create_it() {
    let backends: Vec<_> = (0..6).map(|_| open(config("raced").schema("raced"))).collect();
    wait(try_join_all(backends.iter().map(|backend| backend.set("key", b"", None)))).unwrap();
    assert_eq!(SERVER.query("SELECT version FROM raced.raced_version"), "1");
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_newer_or_damaged_or_foreign_table_is_named_and_left_alone() {
    assert_eq!(read(&open(config("newer")), "key"), None);
    SERVER.query(
        "INSERT INTO newer VALUES ('old', NULL, '', now()); UPDATE newer_version SET version = 2",
    );
    let backend = open(config("newer"));
    assert_refused(backend.set("key", b"", None), ErrorKind::NewerVersion, "version 2");
    assert_eq!(
        SERVER.query("SELECT encode(id, 'escape'), version FROM newer, newer_version"),
        "old|2"
    );

    SERVER.query("DELETE FROM newer_version");
    assert_refused(backend.get("key"), ErrorKind::Corrupt, "holds no version");
    SERVER.query("DROP TABLE newer_version");
    assert_refused(backend.delete("old"), ErrorKind::Config, "is not cachekit's");
    assert_eq!(SERVER.query("SELECT count(*), to_regclass('newer_version') FROM newer"), "1|");
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn the_documented_privileges_are_needed_and_enough() {
    SERVER.query("CREATE ROLE app LOGIN PASSWORD 'hush @/'; CREATE SCHEMA cache");
    let url = SERVER.url().replace("postgres@", "app:hush%20%40%2F@");
    let app = config_at(&url, "cachekit").schema("cache").pool_size(1);
    let wrong = open(app.clone().password(SECRET));
    assert_refused(wrong.get("key"), ErrorKind::Unavailable, "password is wrong");
    let backend = open(app);
    assert_refused(backend.get("key"), ErrorKind::Forbidden, "permission denied for schema");

    put(&open(config("cachekit").schema("cache")), "key", "value");
    let manual = include_str!("../../../../docs/postgres.md");
    SERVER.query(&manual.lines().filter(|line| line.starts_with("GRANT")).collect::<String>());
    put(&backend, "key", "new");
    assert!(wait(backend.delete("key")).unwrap());
    SERVER.query("REVOKE INSERT ON cache.cachekit FROM app");
    assert_refused(backend.set(SECRET, b"hush", None), ErrorKind::Forbidden, "for table");
}
