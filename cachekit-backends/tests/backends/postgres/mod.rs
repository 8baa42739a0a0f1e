mod channel;
mod config;
mod faults;
mod races;
mod rows;
mod schema;
mod tls;

use std::{fmt::Debug, sync::LazyLock};

use cachekit_backends::{Error, ErrorKind, Leases, PostgresBackend, PostgresConfig, Reply, Token};
use cachekit_testbed::{PATIENCE, Postgres, Proxy, wait_until};

use crate::{MINUTE, wait};

/// Part of every password, key and value that must stay out of messages.
const SECRET: &str = "hush";

/// Shared by the tests, each of which has a table of its own.
static SERVER: LazyLock<Postgres> = LazyLock::new(Postgres::start_with_tls);

/// With timeouts that a loaded machine does not reach. The sessions are named after the table.
fn config_at(url: &str, table: &str) -> PostgresConfig {
    let url = format!("{url}?sslmode=disable&application_name={table}");
    let config = PostgresConfig::new(url).table(table);
    // A sweep would add statements and connections to those that a test counts.
    config.connect_timeout(MINUTE).statement_timeout(MINUTE).sweep_interval(MINUTE * 60)
}

fn config(table: &str) -> PostgresConfig {
    config_at(&SERVER.url(), table)
}

fn behind_proxy(table: &str) -> (Proxy, PostgresConfig) {
    let proxy = Proxy::to_port(SERVER.port());
    let config = config_at(&format!("postgres://postgres@{}", proxy.address()), table);
    (proxy, config)
}

#[track_caller]
fn open(config: impl Into<PostgresConfig>) -> PostgresBackend {
    PostgresBackend::new(config).unwrap()
}

#[track_caller]
fn lease(backend: &PostgresBackend, key: &str) -> Token {
    let token = Token::random();
    assert!(wait(backend.acquire(key, token, MINUTE * 10)).unwrap().busy_for.is_none());
    token
}

/// Runs `sql` in a transaction that keeps its locks until the returned function commits it.
fn begin(sql: &str) -> impl FnOnce() + use<> {
    let name = Token::random();
    SERVER.query(&format!("BEGIN; {sql}; PREPARE TRANSACTION '{name}'"));
    move || drop(SERVER.query(&format!("COMMIT PREPARED '{name}'")))
}

#[track_caller]
fn wait_until_blocked(table: &str, sessions: usize) {
    let count = format!(
        "SELECT count(*) FROM pg_stat_activity
        WHERE application_name = '{table}' AND wait_event_type = 'Lock'"
    );
    wait_until("they wait for a lock", PATIENCE, || SERVER.query(&count) == sessions.to_string());
}

#[track_caller]
fn assert_names(error: &Error, kind: ErrorKind, cause: &str) {
    let shown = format!("{error:?}");
    assert!(error.kind() == kind && shown.contains(cause), "not {kind:?}, `{cause}`: {shown}");
    assert!(!shown.contains(SECRET), "{shown}");
}

#[track_caller]
fn assert_refused<T: Debug>(call: Reply<'_, T>, kind: ErrorKind, cause: &str) {
    assert_names(&wait(call).unwrap_err(), kind, cause);
}
