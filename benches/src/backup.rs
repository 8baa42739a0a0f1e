//! `cachekit backup` and `restore` at two sizes: time should grow in proportion, and memory not at all.

use std::{
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use cachekit::Cache;
use cachekit_testbed::Redis;

use crate::{
    command,
    report::{Table, count, ratio, time, verdict},
    resident,
};

const SIZES: [usize; 2] = [100_000, 1_000_000];
const VALUE_BYTES: usize = 100;
const NAMESPACE: &str = "bench";
/// For ten times the entries.
const MOST_TIME: f64 = 13.0;
const MOST_MEMORY: f64 = 1.5;

/// One backup goes round: each step reads what the one before wrote.
const STEPS: [&str; 4] =
    ["backup from Redis", "restore to SQLite", "backup from SQLite", "restore to Redis"];

struct Cost {
    nanos: f64,
    /// Only Linux tells it.
    peak: Option<usize>,
}

pub fn run() {
    let program = command::build();
    let [small, large] = SIZES.map(|entries| go_round(&program, entries));
    let [few, many] = SIZES.map(count);
    let target = format!("Time ≤ {MOST_TIME}, memory ≤ {MOST_MEMORY}");
    let table = Table::new(
        "Backup and restore",
        ["Command", &few, &many, "Ratio", "Peak memory", "Ratio", &target],
    );
    for ((step, small), large) in STEPS.into_iter().zip(small).zip(large) {
        let slower = large.nanos / small.nanos;
        let peaks = small.peak.zip(large.peak);
        let larger = peaks.map(|(small, large)| large as f64 / small as f64);
        table.row([
            step,
            &time(small.nanos),
            &time(large.nanos),
            &ratio(slower),
            &peaks.map_or("unknown".into(), |(a, b)| format!("{} and {} MiB", a >> 20, b >> 20)),
            &larger.map_or("unknown".into(), ratio),
            verdict(slower <= MOST_TIME && larger.is_none_or(|larger| larger <= MOST_MEMORY)),
        ]);
    }
}

fn go_round(program: &Path, entries: usize) -> [Cost; 4] {
    let (redis, folder) = (Redis::start(), tempfile::tempdir().expect("a folder can be made"));
    fill(&redis.url(), entries);
    let step = |verb: &str, place: [&str; 2], file: &str| {
        let mut command = Command::new(program);
        command.env_clear().current_dir(&folder).args(place).args([verb, NAMESPACE, file]);
        measure(&mut command, entries)
    };
    let (url, in_sqlite) = (redis.url(), ["--store", "sqlite:cache.db"]);
    let from_redis = step("backup", ["--redis", &url], "first.jsonl.gz");
    redis.run(&["FLUSHALL"]);
    [
        from_redis,
        step("restore", in_sqlite, "first.jsonl.gz"),
        step("backup", in_sqlite, "second.jsonl.gz"),
        step("restore", ["--redis", &url], "second.jsonl.gz"),
    ]
}

fn fill(url: &str, entries: usize) {
    let cache = Cache::builder().redis(url).ttl("1d").timeout("1m").build();
    let namespace = cache.expect("the settings are valid").blocking().namespace(NAMESPACE);
    let value = || (0..VALUE_BYTES).map(|_| fastrand::alphanumeric()).collect::<String>();
    for first in (0..entries).step_by(10_000) {
        let batch = (first..entries.min(first + 10_000)).map(|n| (format!("user:{n}"), value()));
        namespace.set_many(batch).expect("Redis takes them");
    }
}

fn measure(command: &mut Command, entries: usize) -> Cost {
    let (began, mut peak) = (Instant::now(), None);
    let piped = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().expect("the command starts");
    while child.try_wait().expect("it can be waited for").is_none() {
        peak = peak.max(resident::peak_of(child.id()));
        thread::sleep(Duration::from_millis(5));
    }
    let nanos = began.elapsed().as_nanos() as f64;
    let output = child.wait_with_output().expect("it has ended");
    let handled_all =
        String::from_utf8_lossy(&output.stdout).contains(&format!(" {entries} entries"));
    assert!(output.status.success() && handled_all, "{output:?}");
    Cost { nanos, peak }
}
