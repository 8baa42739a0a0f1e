//! The Python package and this crate, on one Redis.

use std::{collections::BTreeSet, path::Path, process::Command, time::SystemTime};

use cachekit::cache;
use cachekit_testbed::Redis;
use chrono::{DateTime, FixedOffset, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use crate::support::Peer;

const CUSTOMER: Uuid = uuid::uuid!("0f8fad5b-d9cb-469f-a165-70867728950e");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    Open,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    customer: Uuid,
    placed: DateTime<FixedOffset>,
    due: NaiveDate,
    total: f64,
    lines: Vec<(String, i32)>,
    state: State,
    note: Option<String>,
    seal: ByteBuf,
}

#[derive(Serialize)]
struct Query {
    weight: f32,
    cursor: ByteBuf,
    after: Option<u8>,
}

fn placed() -> DateTime<FixedOffset> {
    "2031-05-06T07:08:09.250001+02:00".parse().unwrap()
}

fn content() -> Order {
    Order {
        customer: CUSTOMER,
        placed: placed(),
        due: "2031-06-01".parse().unwrap(),
        total: 12.0,
        lines: vec![("tea".into(), -3), ("crème".into(), 70_000)],
        state: State::Open,
        note: None,
        seal: ByteBuf::from([0, 255]),
    }
}

#[cache(interop = "order", namespace = "shop")]
fn order(
    number: u32,
    customer: Uuid,
    times: (DateTime<FixedOffset>, DateTime<Utc>, SystemTime),
    labels: BTreeSet<&str>,
    query: Query,
) -> (String, Order, DateTime<Utc>) {
    ("rust".into(), content(), placed().into())
}

#[cache(interop = "clock", namespace = "shop")]
fn clock(number: u32) -> (String, SystemTime) {
    ("rust".into(), placed().into())
}

/// Who computed the order and the clock, as Rust sees it.
fn rust(peer: &Peer, number: u32) -> String {
    let times = (placed(), "1931-02-03T04:05:06.7Z".parse().unwrap(), placed().into());
    let query = Query { weight: 2.0, cursor: ByteBuf::from([1, 2]), after: None };
    let (order, clock) =
        peer.run(|| (order(number, CUSTOMER, times, ["z", "aa"].into(), query), clock(number)));
    assert_eq!((order.1, order.2, clock.1), (content(), placed().into(), placed().into()));
    format!("{} {}", order.0, clock.0)
}

/// The same from a new Python process, which has no copies of its own.
fn python(redis: &Redis, action: &str, number: u32) -> String {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR"));
    let output = Command::new(tests.join("../target/python/bin/python"))
        .arg(tests.join("fleet/interop/peer.py"))
        .args([&redis.url(), action, &number.to_string()])
        .output()
        .expect("`cargo xtask test` has made the Python environment");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[test]
#[ignore = "needs redis-server and the Python package: run `cargo xtask test`"]
fn each_language_reads_and_invalidates_the_entries_of_the_other() {
    let redis = Redis::start();
    let peer = Peer::new(&redis.url());
    assert_eq!(python(&redis, "call", 1), "python python");
    assert_eq!(rust(&peer, 1), "python python");
    assert_eq!(rust(&peer, 2), "rust rust");
    assert_eq!(python(&redis, "call", 2), "rust rust");

    peer.run(|| clock_entry(2).invalidate()).unwrap();
    assert_eq!(python(&redis, "call", 2), "rust python");

    // Python sends no message, so only a process with no copy follows at once.
    python(&redis, "invalidate", 1);
    assert_eq!(rust(&peer, 1), "python python");
    assert_eq!(rust(&Peer::new(&redis.url()), 1), "rust python");

    peer.cache.blocking().clear_namespace("shop").unwrap();
    assert_eq!(python(&redis, "call", 2), "python python");
    assert_eq!(rust(&peer, 1), "rust rust");
}

#[test]
fn a_time_with_no_offset_is_no_key() {
    #[cache(interop = "day", namespace = "shop")]
    fn day(at: chrono::NaiveDateTime) {}

    let _scope = cachekit::testing::Scope::new().enter();
    day(placed().naive_utc());
    assert_eq!(day_cache().stats().refused, 1);
}
