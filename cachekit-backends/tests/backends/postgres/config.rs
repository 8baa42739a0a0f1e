//! Settings, which need no server.

use std::time::Duration;

use cachekit_backends::{Backend, ErrorKind, PostgresBackend, PostgresConfig};
use futures_util::FutureExt;

use super::{SECRET, assert_names, open};

#[test]
fn a_mistake_names_its_setting_and_never_the_password() {
    let with = |query: &str| PostgresConfig::new(format!("postgres://app:hush@localhost?{query}"));
    let cases = [
        ("mysql://app:hush@localhost".into(), "must begin with postgres://"),
        ("postgres://app:x@hush@localhost".into(), "percent-encode"),
        ("postgres://app:1/hush@localhost".into(), "percent-encode"),
        ("postgres://app:hush".into(), "postgres port"),
        ("postgres://app:hush@a,b".into(), "one host"),
        ("postgres://app:hush@[::1".into(), "IPv6"),
        ("postgres://app:hush@/shop".into(), "host: is missing"),
        (with("hush=1"), "unknown option; there are sslmode"),
        (with("sslmode=allow"), "postgres sslmode"),
        (with("sslmode=disable").ca_pem("x"), "a certificate is set"),
        (with("sslmode=require&host=/run"), "Unix socket"),
        (with("sslcert=client.crt"), "both, or neither"),
        (with("sslrootcert=missing.pem"), "sslrootcert: cannot read"),
        (with("").ca_pem("junk"), "postgres ca"),
        (with("pool_size=0"), "pool_size"),
        (with("connect_timeout=0"), "connect_timeout"),
        (with("statement_timeout=soon"), "statement_timeout"),
        (with("").sweep_interval(Duration::MAX), "sweep_interval"),
        (with("").table("t".repeat(56)), "postgres table"),
        (with("schema="), "postgres schema"),
        (with("").password("hush\0"), "NUL"),
    ];
    for (config, cause) in cases {
        assert!(!format!("{config:?}").contains(SECRET), "{config:?}");
        assert_names(&PostgresBackend::new(config).unwrap_err(), ErrorKind::Config, cause);
    }
}

#[test]
fn a_setter_overrides_the_url() {
    let config = PostgresConfig::new("postgresql://hush:hush@[::1]:6000/a?table=b&schema=c%20d");
    let shown = format!("{:?}", open(config.table("e")));
    assert!(shown.contains(r#"host: "::1", port: 6000"#), "{shown}");
    assert!(shown.contains(r#"schema: "c d", name: "e""#) && !shown.contains(SECRET), "{shown}");
}

#[test]
fn a_call_outside_a_runtime_is_an_error() {
    let outcome = open("postgres://localhost").get("key").now_or_never().unwrap();
    assert_names(&outcome.unwrap_err(), ErrorKind::Config, "tokio runtime");
}
