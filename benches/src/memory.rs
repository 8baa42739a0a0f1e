//! How far a process grows when it is offered ten times its budget.

use std::{fs, hint::black_box, process::Stdio};

use cachekit::{Cache, cache};

use crate::{
    caches, child,
    report::{Table, count, ratio, verdict},
};

pub const ROLE: &str = "fill";

const MIB: usize = 1 << 20;
const BUDGETS: [usize; 2] = [100 * MIB, 16 * MIB];
const CAPACITIES: [&str; 2] = ["default", "10,000,000"];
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
    /// One for each of [`CAPACITIES`].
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
    shape!("`u64`", 512, u64, u64::reverse_bits),
    shape!("1 KB string", 1_000, String, |key| text(key, 1_000)),
    shape!("100 KB string", 100_000, String, |key| text(key, 100_000)),
    shape!("4 MB string", 4_000_000, String, |key| text(key, 4_000_000)),
    // A short string is a 24-byte handle and the allocator's smallest block.
    shape!("1,000 strings of 8 bytes", 56_000, Vec<String>, |key| vec![text(key, 8); 1_000]),
];

/// `length` bytes that are different for each key, and do not compress.
fn text(key: u64, length: usize) -> String {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(key).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte &= 0x7f);
    String::from_utf8(bytes).expect("it is ASCII")
}

fn offered(shape: &Shape, budget: usize) -> usize {
    (10 * budget).div_ceil(shape.bytes)
}

pub fn run() {
    if resident("VmHWM").is_none() {
        return println!("\nThe memory group needs Linux's /proc.");
    }
    let table = Table::new(
        "Memory",
        [
            "Result",
            "Budget",
            "`capacity`",
            "Offered",
            "Kept",
            "Peak growth",
            "Ratio",
            "Target: 1.5",
        ],
    );
    for budget in BUDGETS {
        for (place, shape) in SHAPES.iter().enumerate() {
            // Side by side: nothing here is timed.
            let children = [0, 1].map(|capacity| {
                let mut command = child::command(ROLE, &format!("{place} {capacity} {budget}"));
                command.stdout(Stdio::piped()).spawn().expect("a child starts")
            });
            for (child, capacity) in children.into_iter().zip(CAPACITIES) {
                let output = child.wait_with_output().expect("a child ends");
                assert!(output.status.success(), "filling with {} failed", shape.name);
                let [growth, kept] = numbers(&String::from_utf8_lossy(&output.stdout));
                let share = growth as f64 / budget as f64;
                table.row([
                    shape.name,
                    &format!("{} MiB", budget / MIB),
                    capacity,
                    &count(offered(shape, budget)),
                    &count(kept),
                    &format!("{:.1} MiB", growth as f64 / MIB as f64),
                    &ratio(share),
                    verdict(share <= 1.5),
                ]);
            }
        }
    }
}

/// The child's part. It prints its peak growth, and about how many results it still has.
pub fn fill(case: &str) {
    let [shape, capacity, budget] = numbers(case);
    let shape = &SHAPES[shape];
    let (function, offered) = (&shape.functions[capacity], offered(shape, budget));
    let before = resident("VmRSS").expect("this is Linux");
    caches::register("memory", Cache::builder().memory(budget as u64));
    (0..offered as u64).for_each(function.call);
    let growth = resident("VmHWM").expect("this is Linux") - before;

    // Newest first: a look at L1 makes a decoded copy, which would push the newest out.
    let step = offered.div_ceil(PROBES);
    let probes = (0..offered as u64).rev().step_by(step);
    let kept = step * probes.filter(|&key| (function.is_kept)(key)).count();
    assert!(kept > 0, "nothing was cached");
    println!("{growth} {kept}");
}

fn numbers<const N: usize>(line: &str) -> [usize; N] {
    let mut numbers = line.split_whitespace().map(str::parse);
    std::array::from_fn(|_| numbers.next().and_then(Result::ok).expect("a line of numbers"))
}

/// A field of this process's status, in bytes.
fn resident(field: &str) -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<usize>().ok()? << 10)
}
