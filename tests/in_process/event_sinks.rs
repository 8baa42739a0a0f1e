//! Sinks that need no server: slow and failing ones, the file, and settings.

use std::{fs, ops::Range, path::Path, sync::mpsc};

use cachekit::{
    Cache, CacheBuilder, Error, ErrorKind,
    events::{Event, JsonLines, Kind, RabbitMq, RedisStream, Route, Sink},
};
use cachekit_testbed::PATIENCE;
use cachekit_tests::logs;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::wait_until;

struct Calls<F>(F);

impl<F: FnMut(&[Event]) -> Result<(), Error> + Send + 'static> Sink for Calls<F> {
    fn write(&mut self, events: &[Event]) -> Result<(), Error> {
        self.0(events)
    }
}

fn with(name: &str, sink: impl Sink) -> CacheBuilder {
    Cache::builder().drain_timeout(PATIENCE).sink(name, sink, Route::all())
}

fn set_and_flush(cache: &Cache, keys: Range<u32>) {
    keys.for_each(|key| cache.blocking().namespace("n").set(&key.to_string(), &0).unwrap());
    cache.blocking().flush().unwrap();
}

fn keys_in(path: &Path) -> Vec<u32> {
    let key = |line| serde_json::from_str::<Value>(line).ok()?["key"].as_str()?.parse().ok();
    fs::read_to_string(path).unwrap().lines().filter_map(key).collect()
}

#[test]
fn a_stuck_sink_delays_no_call_and_no_other_sink() {
    let (release, released) = mpsc::channel::<()>();
    let stuck = Calls(move |_: &[Event]| {
        released.recv().unwrap_err();
        Ok(())
    });
    let cache = with("quick", Calls(|_: &[Event]| Ok(())))
        .sink("stuck", stuck, Route::all().queue_limit(10))
        .drain_timeout("10ms")
        .build()
        .unwrap();
    set_and_flush(&cache, 0..100);
    wait_until("the quick sink has all", || cache.health().sinks[0].delivered == 100);
    let health = cache.health();
    assert_eq!(
        (health.sinks[1].queued, health.sinks[1].dropped, health.dropped_events),
        (10, 90, 90)
    );
    drop(release);
    wait_until("the stuck sink has caught up", || cache.health().sinks[1].delivered == 10);
}

#[test]
fn a_failed_batch_comes_again_in_order_and_is_logged_once() {
    logs::start();
    let ((sent, got), mut attempts) = (mpsc::channel(), 0);
    let flaky = Calls(move |events: &[Event]| {
        attempts += 1;
        if attempts <= 3 {
            return Err(Error::new(ErrorKind::Unavailable, "the flaky sink is away"));
        }
        events.iter().for_each(|event| sent.send(event.sequence).unwrap());
        Ok(())
    });
    let cache = with("flaky", flaky).build().unwrap();
    set_and_flush(&cache, 0..300);
    assert!(got.try_iter().eq(1..=300));
    assert!(cache.health().is_healthy());
    assert_eq!(logs::containing("the flaky sink is away").len(), 1);
}

#[test]
fn a_panic_costs_one_batch() {
    let touchy = Calls(|events: &[Event]| {
        assert_ne!(events[0].sequence, 1, "this sink panics at its first event");
        Ok(())
    });
    let cache = with("touchy", touchy).build().unwrap();
    set_and_flush(&cache, 0..1);
    assert_eq!(cache.health().problems, [r#"the event sink "touchy" is failing: it panicked"#]);
    set_and_flush(&cache, 1..2);
    let sink = &cache.health().sinks[0];
    assert_eq!((sink.dropped, sink.delivered), (1, 1));
}

#[test]
fn files_rotate_by_size_and_the_newest_are_kept() {
    for keep in [1, 3] {
        let folder = TempDir::new().unwrap();
        let file = JsonLines::new(folder.path().join("e.jsonl")).max_size(1000).keep(keep);
        set_and_flush(&with("file", file).build().unwrap(), 0..100);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), keep);
        let paths = ["e.jsonl.2", "e.jsonl.1", "e.jsonl"].map(|name| folder.path().join(name));
        let paths = &paths[3 - keep..];
        assert!(paths.iter().all(|path| (1..=1000).contains(&fs::metadata(path).unwrap().len())));
        let keys: Vec<_> = paths.iter().flat_map(|path| keys_in(path)).collect();
        assert_eq!(keys, (keys[0]..100).collect::<Vec<_>>());
    }
}

#[test]
fn half_a_line_does_not_spoil_the_next() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("e.jsonl");
    fs::write(&path, "{\"key\":\"7\"}\n{\"v\":1,\"ti").unwrap();
    set_and_flush(&with("file", JsonLines::new(&path)).build().unwrap(), 8..10);
    assert_eq!(keys_in(&path), [7, 8, 9]);
}

#[test]
fn wrong_settings_are_named_and_no_password_is() {
    let folder = TempDir::new().unwrap();
    let file = || JsonLines::new(folder.path().join("e.jsonl"));
    let routed = |route| Cache::builder().sink("s", file(), route);
    let broker = || RabbitMq::new("amqp://user:hunter2@127.0.0.1");
    assert!(!format!("{:?}", broker()).contains("hunter2"));
    for (builder, expected) in [
        (with("s", file().keep(0)), "keep: "),
        (with("s", file().max_size("big")), "max_size: "),
        (with("s", JsonLines::new(folder.path())), "not a regular file"),
        (with("s", JsonLines::new(folder.path().join("no/such"))), "cannot write its file"),
        (with("s", file()).sink("s", file(), Route::all()), "two named"),
        (routed(Route::all().kinds([])), "kinds: "),
        (routed(Route::all().payloads("2MiB")), "payloads: "),
        (routed(Route::all().payloads(1).kinds([Kind::Deleted])), "payloads: "),
        (routed(Route::all().queue_limit(0)), "queue_limit: "),
        (with("s", RedisStream::new("http://:hunter2@127.0.0.1")), "redis"),
        (with("s", RedisStream::new("redis://127.0.0.1").max_len(0)), "max_len: "),
        (with("s", RabbitMq::new("http://user:hunter2@127.0.0.1")), "url: "),
        (with("s", RabbitMq::new("amqp://localhost:1/hunter2@127.0.0.1")), "url: "),
        (with("s", broker().exchange("x".repeat(256))), "exchange: "),
        (with("s", broker().ca_file("ca.pem")), "amqps://"),
    ] {
        let error = format!("{:?}", builder.build().unwrap_err());
        assert!(error.contains(expected) && !error.contains("hunter2"), "{expected}: {error}");
    }
}

#[test]
fn a_configuration_file_describes_sinks() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("caches.toml");
    let text = r#"[caches.c]
        node = "web-2"
        drain_timeout = 60
        [caches.c.sinks]
        audit = { sink = "file", path = "e.jsonl", keep = 2, kinds = ["updated"], payloads = 9 }
        stream = { sink = "redis", url = "redis://127.0.0.1:1", database = 2, max_len = 5, namespaces = ["unused"] }
        broker = { sink = "rabbitmq", url = "amqp://127.0.0.1:1", exchange = "x", namespaces = ["unused"] }"#;
    fs::write(&path, text).unwrap();
    let cache = CacheBuilder::from_file(&path, "c").unwrap().build().unwrap();
    set_and_flush(&cache, 0..2);
    set_and_flush(&cache, 1..2);
    let line: Value =
        serde_json::from_slice(&fs::read(folder.path().join("e.jsonl")).unwrap()).unwrap();
    assert_eq!([&line["node"], &line["key"], &line["payload"]["base64"]], ["web-2", "1", "AA=="]);
    assert_eq!(cache.health().sinks.len(), 3);

    for (right, wrong, expected) in [
        ("keep = 2", "keep = 0", ":5: caches.c.sinks.audit: keep: "),
        ("max_len", "keep", ":6: caches.c.sinks.stream.keep: unknown key"),
        ("amqp:", "http:", ":7: caches.c.sinks.broker: url: "),
    ] {
        fs::write(&path, text.replace(right, wrong)).unwrap();
        let error = CacheBuilder::from_file(&path, "c").unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
