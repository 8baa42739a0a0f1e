//! A server that fails, or a network that does.

use std::time::Duration;

use cachekit_backends::{Backend, Channel, ErrorKind, Leases};
use cachekit_testbed::{Fault, PATIENCE, Postgres, wait_until};

use super::{SECRET, SERVER, assert_refused, begin, behind_proxy, config, config_at, lease, open};
use crate::{put, read, wait, wait_at_most};

const DEADLINE: Duration = Duration::from_millis(100);

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_crash_loses_no_write_and_the_pool_reconnects() {
    let server = Postgres::start();
    let backend = open(config_at(&server.url(), "crash"));
    put(&backend, "key", "value");
    let mut subscription = wait(backend.subscribe("topic")).unwrap();
    server.stop();
    assert_refused(subscription.next(), ErrorKind::Unavailable, "lost its connection");
    assert_refused(backend.get("key"), ErrorKind::Unavailable, "PostgreSQL");
    server.restart();
    assert_eq!(read(&backend, "key").as_deref(), Some("value"));

    // This is the one server with no TLS.
    assert_eq!(read(&open(server.url() + "?sslmode=prefer"), "key"), None);
    let strict = open(server.url() + "?sslmode=require");
    assert_refused(strict.get("key"), ErrorKind::Unavailable, "does not support TLS");
    let dir = server.socket_dir().to_owned();
    drop(server);
    assert!(!dir.exists());
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_lock_that_lasts_is_named() {
    put(&open(config("locked")), SECRET, "value");
    let unlock = begin("SELECT FROM locked FOR UPDATE");
    let backend = open(config("locked").statement_timeout(Duration::from_secs(8)));
    assert_refused(backend.delete(SECRET), ErrorKind::Locked, "holds a lock");
    unlock();
    assert_eq!(read(&backend, SECRET).as_deref(), Some("value"));
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn the_servers_errors_get_their_kind_and_quote_nothing() {
    let backend = open(config("failing"));
    assert_eq!(read(&backend, "key"), None);
    SERVER.query(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE 'hush' USING ERRCODE = encode(NEW.id, 'escape'); END $$;
        CREATE TRIGGER fail BEFORE INSERT ON failing FOR EACH ROW EXECUTE FUNCTION fail()",
    );
    for (condition, kind, cause) in [
        ("disk_full", ErrorKind::Full, "disk is full"),
        ("data_corrupted", ErrorKind::Corrupt, "damaged"),
        ("index_corrupted", ErrorKind::Corrupt, "damaged"),
        ("query_canceled", ErrorKind::Timeout, "timed out"),
        ("read_only_sql_transaction", ErrorKind::Unavailable, "read-only"),
        ("check_violation", ErrorKind::Rejected, "23514"),
    ] {
        assert_refused(backend.set(condition, b"hush", None), kind, cause);
    }
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_connection_that_died_in_silence_is_replaced() {
    let (proxy, config) = behind_proxy("silent");
    put(&open(super::config("silent")), "key", "value");
    let backend = open(config.pool_size(1));
    assert_eq!(read(&backend, "other"), None);
    proxy.heal_new_connections_only();
    assert!(wait_at_most(DEADLINE, backend.get("other")).is_none());
    assert_eq!(read(&backend, "key").as_deref(), Some("value"));
    assert_eq!(proxy.accepted_connections(), 2);
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn connecting_has_its_own_timeout_and_outlasts_its_callers() {
    let (proxy, config) = behind_proxy("connecting");
    proxy.set(Fault::Frozen);
    let hasty = open(config.connect_timeout(DEADLINE));
    assert_refused(hasty.get("key"), ErrorKind::Unavailable, "no answer within");

    let (proxy, config) = behind_proxy("connecting");
    let backend = open(config.pool_size(1));
    proxy.set(Fault::Frozen);
    wait_until("it has begun to connect", PATIENCE, || {
        wait_at_most(DEADLINE, backend.get("key")).is_none() && proxy.accepted_connections() > 0
    });
    proxy.heal();
    assert_eq!(read(&backend, "key"), None);
    assert_eq!(proxy.accepted_connections(), 1);

    let before = proxy.round_trips();
    wait(backend.get_stamped("key", &["a", "b"])).unwrap();
    assert_eq!(proxy.round_trips() - before, 1);
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_commit_whose_answer_is_lost_is_an_error() {
    let (proxy, config) = behind_proxy("cut");
    let direct = open(super::config("cut"));
    let (backend, token) = (open(config), lease(&direct, "key"));
    assert_eq!(read(&backend, "key"), None);
    proxy.set(Fault::CutMidReply);
    assert_refused(
        backend.commit("key", token, b"hush", None),
        ErrorKind::Unavailable,
        "PostgreSQL",
    );
    assert_eq!(proxy.accepted_connections(), 1);
    proxy.heal();
    assert_eq!(read(&backend, "key").as_deref(), Some(SECRET));
}
