//! The resident memory that one stored result takes, beside `cached`.

use std::hint::black_box;

use cached::macros::{cached, concurrent_cached};
use cachekit::cache;

use crate::{
    caches,
    calls::{bodies_during, body, only_hits},
    child,
    report::{Table, count, ratio, verdict},
    resident,
    values::{User, user_name},
};

pub const ROLE: &str = "hold";

const ENTRIES: usize = 100_000;

/// The limit is a tenth over the entries, because `concurrent_cached` divides it among shards.
macro_rules! functions {
    ($result:ty, $body:expr) => {{
        #[cache(cache = "entries", ttl = 3600)]
        fn ours(key: u64) -> $result {
            ($body)(key)
        }

        #[cache::local(cache = "entries", ttl = 3600)]
        fn local(key: u64) -> $result {
            ($body)(key)
        }

        #[cached(max_size = 110_000, ttl_secs = 3600)]
        fn locked(key: u64) -> $result {
            ($body)(key)
        }

        #[concurrent_cached(max_size = 110_000, ttl_secs = 3600)]
        fn sharded(key: u64) -> $result {
            ($body)(key)
        }

        [
            |key| _ = black_box(ours(key)),
            |key| _ = black_box(local(key)),
            |key| _ = black_box(locked(key)),
            |key| _ = black_box(sharded(key)),
        ]
    }};
}

type Functions = [fn(u64); 4];

const SHAPES: [(&str, Functions); 2] = [
    ("`u64`", functions!(u64, body)),
    ("the struct", functions!(User, |key| User::load(&user_name(key)))),
];

pub fn run() {
    if !resident::is_known() {
        return println!("\nThe entries group needs Linux's /proc.");
    }
    let table = Table::new(
        "Bytes for each entry",
        [
            "Result",
            "`#[cache]`",
            "`#[cache::local]`",
            "`#[cached]`",
            "`#[concurrent_cached]`",
            "Ratio to `#[cached]`",
            "Target: ≤ 2",
        ],
    );
    for (shape, (name, _)) in SHAPES.iter().enumerate() {
        let bytes = [0, 1, 2, 3].map(|function| {
            let [growth] = child::answer(child::ask(ROLE, [shape, function]));
            growth / ENTRIES
        });
        let share = bytes[0].max(bytes[1]) as f64 / bytes[2] as f64;
        let [a, b, c, d] = bytes.map(count);
        table.row([name, &a, &b, &c, &d, &ratio(share), verdict(share <= 2.0)]);
    }
}

/// The child's part. It prints how far it grew.
pub fn hold(case: &str) {
    let [shape, function] = child::numbers(case);
    let call_all = || (0..ENTRIES as u64).for_each(SHAPES[shape].1[function]);
    caches::register("entries", caches::of_entries(ENTRIES + ENTRIES / 10));
    let before = resident::now();
    assert_eq!(bodies_during(call_all), ENTRIES);
    let growth = resident::now() - before;
    only_hits(call_all);
    println!("{growth}");
}
