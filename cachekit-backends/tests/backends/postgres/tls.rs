//! What each `sslmode` accepts.

use cachekit_backends::{Backend, ErrorKind, PostgresConfig};

use super::{SERVER, assert_refused, open};
use crate::{MINUTE, assert_conforms, read};

fn config(query: &str) -> PostgresConfig {
    let config = PostgresConfig::new(format!("{}?table=tls&{query}", SERVER.url()));
    config.connect_timeout(MINUTE).statement_timeout(MINUTE)
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn conforms() {
    assert_conforms(&open(config("sslmode=verify-full").ca_file(&SERVER.certificates().ca)));
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn each_mode_encrypts_as_it_says() {
    let files = SERVER.certificates();
    let identity =
        format!("sslcert={}&sslkey={}", files.client_cert.display(), files.client_key.display());
    let cases = [
        ("sslmode=disable", "f|"),
        (&format!("host={}", SERVER.socket_dir().display()), "f|"),
        ("", "t|"),
        ("sslmode=require", "t|"),
        (&format!("sslrootcert={}&{identity}", files.ca.display()), "t|/CN=client"),
    ];
    for (at, (query, expected)) in cases.into_iter().enumerate() {
        let backend = open(config(&format!("application_name=mode{at}&{query}")));
        assert_eq!(read(&backend, "key"), None);
        let seen = SERVER.query(&format!(
            "SELECT ssl, client_dn FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
            WHERE application_name = 'mode{at}'"
        ));
        assert_eq!(seen, expected, "{query}");
    }
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_wrong_authority_or_name_is_refused() {
    let files = SERVER.certificates();
    let stranger = std::fs::read(&files.client_cert).unwrap();
    for config in [
        config("sslmode=verify-full").ca_pem(stranger.clone()),
        config("sslmode=prefer").ca_pem(stranger),
        config("sslmode=verify-full&host=localhost").ca_file(&files.ca),
    ] {
        assert_refused(open(config).get("key"), ErrorKind::Unavailable, "invalid peer certificate");
    }
}
