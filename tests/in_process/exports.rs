//! A snapshot as a table, JSON, Prometheus text, and in a recorder.

use std::{
    collections::{BTreeSet, HashSet},
    io::Write,
    process::{Command, Stdio},
};

use cachekit::{
    Cache, ErrorKind, Snapshot, cache,
    testing::{Fault, Operation, ScopeGuard, TestBackend, TestClock},
};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use serde_json::{Value, json};

use crate::support::{SECOND, enter, on, wait_until};

const AWKWARD: &str = "a\"b\\c\nd\re\u{1b}\0\u{2028}} 1";

#[cache(name = "price", namespace = "shop", skip(clock))]
fn price(clock: &TestClock, _product: &str) -> u32 {
    clock.advance(2 * SECOND);
    499
}

#[cache(name = "price", namespace = "shop")]
fn namesake(_product: u32) -> u32 {
    1
}

#[cache(name = "f\"\\\n\t", namespace = "n\"\\\n\t")]
fn awkward() {}

/// Caches with something for every metric, and every kind of name.
fn busy() -> (TestClock, ScopeGuard) {
    let (clock, l2) = (TestClock::new(), TestBackend::new());
    let scope = enter(on(&l2).clock(&clock));
    (0..3).for_each(|_| assert_eq!(price(&clock, "hidden-argument"), 499));
    awkward();
    l2.inject(Operation::Read, Fault::Fail(ErrorKind::NewerVersion));
    namesake(7);
    l2.heal();
    let other = Cache::builder().build().unwrap();
    for namespace in [AWKWARD, "", "\r", "%0D"] {
        other.blocking().namespace(namespace).set("hidden-key", &1).unwrap();
    }
    cachekit::register(AWKWARD, other).unwrap();
    (clock, scope)
}

fn snapshot() -> Snapshot {
    let _busy = busy();
    cachekit::snapshot()
}

fn names_in(prometheus: &str) -> BTreeSet<&str> {
    prometheus.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect()
}

#[test]
fn no_export_holds_a_key_or_a_raw_control_character() {
    let snapshot = snapshot();
    for text in [snapshot.to_string(), snapshot.to_json(), snapshot.to_prometheus()] {
        assert!(!text.contains("hidden"), "{text}");
        assert!(!text.contains(|it: char| it.is_control() && it != '\n'), "{text}");
    }
}

#[test]
fn the_table_has_a_row_for_each_function() {
    let table = snapshot().to_string();
    let row = |start: &str| table.lines().find(|line| line.starts_with(start)).expect(&table);
    let cells: Vec<_> = row("  price").split_whitespace().collect();
    assert_eq!(cells[..3], ["price", "2", "2"]);
    assert!(cells.ends_with(&["4.0s", "newer_version", "1"]), "{table}");
    assert!(row(r#"  f\"\\\n\t "#).ends_with('-') && row("l2").contains("closed"), "{table}");
}

#[test]
fn json_has_a_version_and_gives_names_back_unchanged() {
    let json: Value = serde_json::from_str(&snapshot().to_json()).unwrap();
    assert_eq!((&json["version"], &json["caches"][1]["name"]), (&json!(1), &json!(AWKWARD)));
    let cache = &json["caches"][0];
    assert_eq!(cache["functions"][0]["name"], "f\"\\\n\t");
    let shop = &cache["namespaces"][1]["usage"];
    assert_eq!((&shop["calls"]["hits"], &shop["time_saved"]), (&json!(2), &json!(4.0)));
    assert_eq!(shop["errors"], json!({ "newer_version": 1 }));
    assert_eq!(shop["body"]["buckets"][19], json!({ "le": null, "count": 2 }));
    assert_eq!(cache["tiers"][2]["breaker"], "closed");
}

#[test]
fn prometheus_text_has_each_series_once() {
    let text = snapshot().to_prometheus();
    let price = r#"cache="default",namespace="shop",function="price""#;
    for line in [
        format!(r#"cachekit_hits_total{{{price},from="decoded"}} 2"#),
        format!("cachekit_misses_total{{{price}}} 2"),
        format!(r#"cachekit_errors_total{{{price},kind="newer_version"}} 1"#),
        format!(r#"cachekit_body_duration_seconds_bucket{{{price},le="1"}} 1"#),
        format!(r#"cachekit_body_duration_seconds_bucket{{{price},le="2.5"}} 2"#),
        r#"cachekit_breaker_state{cache="default",tier="l2",state="closed"} 1"#.to_owned(),
        r#"cachekit_queued_writes{cache="a\"b\\c\nd%0De%1B%00%E2%80%A8} 1"} 0"#.to_owned(),
    ] {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
    let mut seen = HashSet::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        assert!(seen.insert(line.rsplit_once(' ').unwrap().0), "{line} is there twice");
    }
}

#[test]
fn the_manual_names_every_metric() {
    let (manual, text) = (include_str!("../../docs/observability.md"), snapshot().to_prometheus());
    assert_eq!(names_in(&text).len(), 22);
    for name in names_in(&text) {
        assert!(manual.contains(&name.replace("cachekit_", "`")), "{name}");
    }
}

#[test]
#[ignore = "needs promtool, which `cargo xtask test` provides"]
fn promtool_accepts_the_text() {
    let check = |text: &str| {
        let mut promtool = Command::new("promtool");
        promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = promtool.spawn().expect("promtool is on the PATH");
        child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        child.wait_with_output().unwrap()
    };
    let verdict = check(&snapshot().to_prometheus());
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
    assert!(!check("calls{name=\"a\"b\"} 1\n").status.success());
}

#[test]
fn a_recorder_gets_the_same_metrics_and_nothing_twice() {
    let recorder = DebuggingRecorder::new();
    let recorded = recorder.snapshotter();
    recorder.install().unwrap();
    let (clock, _scope) = busy();
    // Each reading takes what the recorder has gained since the one before.
    let read = || {
        let (mut names, mut misses, mut times, mut saved) = (BTreeSet::new(), 0, Vec::new(), 0.0);
        for (key, _, _, value) in recorded.snapshot().into_vec() {
            let (name, mut labels) = (key.key().name(), key.key().labels());
            names.insert(name.to_owned());
            match (name, value, labels.any(|label| label.value() == "price")) {
                ("cachekit_misses_total", DebugValue::Counter(count), true) => misses = count,
                (_, DebugValue::Histogram(all), true) => times.extend(all.iter().map(|it| it.0)),
                ("cachekit_time_saved_seconds", DebugValue::Gauge(it), true) => saved = it.0,
                _ => {}
            }
        }
        (names, misses, times, saved)
    };

    drop(cachekit::feed_metrics("1h").unwrap());
    let (names, misses, times, saved) = read();
    assert!(names.iter().eq(names_in(&cachekit::snapshot().to_prometheus())), "{names:?}");
    assert_eq!((misses, times, saved), (2, vec![0.0, 2.0], 4.0));

    let feed = cachekit::feed_metrics("10ms").unwrap();
    price(&clock, "another");
    let mut misses = 0;
    wait_until("the running feed reports the miss", || {
        misses += read().1;
        misses > 0
    });
    drop(feed);
    assert_eq!(misses + read().1, 1);
    assert_eq!(cachekit::feed_metrics("0s").unwrap_err().kind(), ErrorKind::Config);
}
