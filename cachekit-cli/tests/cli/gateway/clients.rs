//! Real clients: redis-cli, redis-py, promtool and Chromium.

use std::{
    fs::{self, File},
    process::Command,
};

use cachekit_testbed::Certificates;

use super::{
    harness::{Served, in_checkout},
    wire::Answer,
};
use crate::support::{Ran, Shell};

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli() {
    let (shell, served) = Served::fresh(&[]);
    let cli = |arguments: &[&str], input: &str| {
        fs::write(shell.path("input"), input).unwrap();
        let mut command = Command::new("redis-cli");
        command.args(["-u", &format!("redis://{}", served.resp)]).env("REDISCLI_AUTH", &served.key);
        Ran::of(command.args(arguments).stdin(File::open(shell.path("input")).unwrap())).ok()
    };
    assert_eq!(cli(&["set", "a", "one two"], ""), "OK\n");
    assert_eq!(cli(&[], "GET a\nRSELECT other\nEXISTS a\n"), "one two\nOK\n0\n");
    let many: String = (0..30).map(|n| format!("SET k{n} {n}\r\n")).collect();
    assert!(cli(&["--pipe"], &many).contains("errors: 0, replies: 30"));
    assert_eq!(cli(&["--scan", "--pattern", "k*"], "").lines().count(), 30);
}

fn python(served: &Served, more: &[&str]) {
    let mut python = Command::new(in_checkout("target/python/bin/python"));
    python.env_clear().args([
        "-c",
        include_str!("clients.py"),
        &served.resp,
        &served.http,
        &served.key,
    ]);
    Ran::of(python.args(more)).ok();
}

#[test]
#[ignore = "needs the Python environment that `cargo xtask test` makes"]
fn redis_py() {
    python(&Served::fresh(&[]).1, &[]);
}

#[test]
#[ignore = "needs the Python environment that `cargo xtask test` makes"]
fn tls_on_both_ports_or_on_one() {
    let shell = Shell::new(&[]);
    let authority = Certificates::generate(&shell.path("")).ca;
    let tls = ["--tls-cert", "server.crt", "--tls-key", "server.key"];
    let served = Served::on(&shell, &tls);
    python(&served, &[authority.to_str().unwrap()]);
    assert!(Answer::to(&served.http, "GET /health", &[], b"").is_err());

    let served = Served::spawn(&shell, &served.key, &[&tls[..], &["--tls-only", "resp"]].concat())
        .listening();
    assert_eq!(served.get("/cache/default/n").ok(), "6");
    shell
        .run(&["serve", "--tls-cert", "server.crt", "--tls-key", "client.key"])
        .fails(2, "--tls-key");
    shell
        .run(&["serve", "--tls-cert", "server.key", "--tls-key", "server.key"])
        .fails(2, "no certificate");
}

#[test]
#[ignore = "needs promtool, which `cargo xtask test` provides"]
fn promtool_accepts_the_metrics() {
    let (shell, served) = Served::fresh(&[]);
    served.ask("PUT /cache/a%22%0A/k", "1").ok();
    let metrics = served.get("/metrics").ok();
    assert!(metrics.contains(r#"cachekit_gateway_requests_total{protocol="http",outcome="ok"} 1"#));
    fs::write(shell.path("metrics"), metrics).unwrap();
    Ran::of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(shell.path("metrics")).unwrap()),
    )
    .ok();
}

#[test]
#[ignore = "needs chromium"]
fn the_status_page_shows_names_as_text() {
    let (shell, served) = Served::fresh(&[]);
    served.ask("PUT /cache/users/1", "1").ok();
    (0..4).for_each(|_| _ = served.get("/cache/users/1").ok());
    served
        .ask("PUT /namespaces/%3Cimg%20src=x%3E%3Cscript%3Edocument.write(6*7)%3C%2Fscript%3E", "")
        .ok();

    let mut chromium = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--no-proxy-server",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    if Ran::of(Command::new("id").arg("-u")).ok() == "0\n" {
        chromium.arg("--no-sandbox");
    }
    chromium.arg(format!("--user-data-dir={}", shell.path("profile").display()));
    // The browser takes these out of the URL, and answers the challenge with them.
    let page = Ran::of(
        chromium.args(["--dump-dom", &format!("http://anyone:{}@{}/", served.key, served.http)]),
    )
    .ok();

    for shown in [
        "Healthy",
        "<td>users</td><td>3</td><td>1</td><td>75.0%</td>",
        "<td>source</td>",
        "Breaker: <b>closed</b>",
    ] {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
    assert!(
        page.contains("<td>&lt;img src=x&gt;&lt;script&gt;document.write(6*7)&lt;/script&gt;</td>")
    );
    assert!(
        ["<img", "<script", "<form", "cachekit.gateway"].iter().all(|it| !page.contains(it)),
        "{page}"
    );
}
