//! How far a process grows when it is offered ten times its budget.

use std::hint::black_box;

use cachekit::{Cache, cache};

use crate::{
    caches, child,
    report::{Table, count, ratio, verdict},
    resident,
    values::text,
};

pub const ROLE: &str = "fill";

const MIB: usize = 1 << 20;
const BUDGETS: [usize; 2] = [100 * MIB, 16 * MIB];
/// How many keys are looked up to estimate how many were kept.
const PROBES: usize = 2000;

struct Function {
    call: fn(u64),
    is_kept: fn(u64) -> bool,
}

struct Shape {
    name: &'static str,
    /// The memory that one result is worth.
    bytes: usize,
    /// With no `capacity`, and with one that never binds.
    functions: [Function; 2],
}

macro_rules! shape {
    ($name:literal, $bytes:expr, $result:ty, $body:expr) => {{
        #[cache(cache = "memory", ttl = 3600)]
        fn usual(key: u64) -> $result {
            ($body)(key)
        }

        #[cache(cache = "memory", ttl = 3600, capacity = 10_000_000)]
        fn roomy(key: u64) -> $result {
            ($body)(key)
        }

        let usual = Function {
            call: |key| _ = black_box(usual(key)),
            is_kept: |key| matches!(usual_entry(key).peek(), Ok(Some(_))),
        };
        let roomy = Function {
            call: |key| _ = black_box(roomy(key)),
            is_kept: |key| matches!(roomy_entry(key).peek(), Ok(Some(_))),
        };
        Shape { name: $name, bytes: $bytes, functions: [usual, roomy] }
    }};
}

const SHAPES: [Shape; 5] = [
    // Its bookkeeping is what fills the budget, and costs more than this.
    shape!("`u64`", 100, u64, u64::reverse_bits),
    shape!("1 KB string", 1_000, String, |key| text(key, 1_000)),
    shape!("100 KB string", 100_000, String, |key| text(key, 100_000)),
    shape!("4 MB string", 4_000_000, String, |key| text(key, 4_000_000)),
    // A short string is a 24-byte handle and the allocator's smallest block.
    shape!("1,000 strings of 8 bytes", 56_000, Vec<String>, |key| vec![text(key, 8); 1_000]),
];

fn offered(shape: &Shape, budget: usize) -> usize {
    (10 * budget).div_ceil(shape.bytes)
}

pub fn run() {
    if !resident::is_known() {
        return println!("\nThe memory group needs Linux's /proc.");
    }
    let table = Table::new(
        "Peak growth over the budget",
        ["Result", "Kept in 100 MiB", "100 MiB", "Target: ≤ 1.5", "16 MiB", "Target: ≤ 1.5"],
    );
    for (place, shape) in SHAPES.iter().enumerate() {
        let [(large, kept), (small, _)] = BUDGETS.map(|budget| {
            // Side by side: nothing here is timed.
            let children = [0, 1].map(|function| child::ask(ROLE, [place, function, budget]));
            let [[usual, kept], [roomy, _]] = children.map(child::answer);
            (usual.max(roomy) as f64 / budget as f64, kept)
        });
        table.row([
            shape.name,
            &count(kept),
            &ratio(large),
            verdict(large <= 1.5),
            &ratio(small),
            verdict(small <= 1.5),
        ]);
    }
}

/// The child's part. It prints its peak growth, and about how many results it still has.
pub fn fill(case: &str) {
    let [shape, capacity, budget] = child::numbers(case);
    let shape = &SHAPES[shape];
    let (function, offered) = (&shape.functions[capacity], offered(shape, budget));
    let before = resident::now();
    caches::register("memory", Cache::builder().memory(budget as u64));
    (0..offered as u64).for_each(function.call);
    let growth = resident::peak() - before;

    // Newest first: a look at L1 makes a decoded copy, which would push the newest out.
    let step = offered.div_ceil(PROBES);
    let probes = (0..offered as u64).rev().step_by(step);
    let kept = step * probes.filter(|&key| (function.is_kept)(key)).count();
    assert!(kept > 0, "nothing was cached");
    println!("{growth} {kept}");
}
