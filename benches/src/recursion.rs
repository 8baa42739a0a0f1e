//! A solver's use: a top-down edit distance, in which every third call is a miss.

use std::{cell, hint::black_box, sync::LazyLock, time::Instant};

use cached::macros::cached;
use cachekit::cache;

use crate::programs;

pub const ROLE: &str = "recurse";

const LETTERS: usize = 700;

static WORDS: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    [(); 2].map(|()| (0..LETTERS).map(|_| random.u8(b'a'..=b'z')).collect())
});

// Not an atomic, which would add to every contestant's time.
thread_local!(static RUNS: cell::Cell<usize> = const { cell::Cell::new(0) });

#[inline(always)]
fn step(i: usize, j: usize, distance: fn(usize, usize) -> u32) -> u32 {
    RUNS.set(RUNS.get() + 1);
    if i == 0 || j == 0 {
        return (i + j) as u32;
    }
    let replaced = distance(i - 1, j - 1) + u32::from(WORDS[0][i - 1] != WORDS[1][j - 1]);
    replaced.min(distance(i - 1, j) + 1).min(distance(i, j - 1) + 1)
}

/// An argument with no `Serialize`.
#[derive(Clone, Copy, Hash, PartialEq, Eq)]
struct Cell(usize, usize);

macro_rules! solvers {
    ($($attribute:meta),*) => {
        [$({
            #[$attribute]
            fn distance(i: usize, j: usize) -> u32 {
                step(i, j, distance)
            }
            distance
        }),*]
    };
}

#[cache::local]
fn local_by_cell(cell: Cell) -> u32 {
    step(cell.0, cell.1, |i, j| local_by_cell(Cell(i, j)))
}

#[cached]
fn cached_by_cell(cell: Cell) -> u32 {
    step(cell.0, cell.1, |i, j| cached_by_cell(Cell(i, j)))
}

/// Bare `#[cache]`, `local` and `#[cached]`; then the last two with a [`Cell`].
fn solver(number: usize) -> fn(usize, usize) -> u32 {
    let by_numbers: [fn(usize, usize) -> u32; 3] = solvers!(cache, cache::local, cached);
    match number {
        3 => |i, j| local_by_cell(Cell(i, j)),
        4 => |i, j| cached_by_cell(Cell(i, j)),
        _ => by_numbers[number],
    }
}

pub fn run() {
    let [ours, local, cached, local_by_cell, cached_by_cell] = programs::race(ROLE);
    programs::report(
        "A recursion",
        &[
            ("`#[cache]`", ours, cached),
            ("`#[cache::local]`", local, cached),
            ("`local`, by `Hash + Eq`", local_by_cell, cached_by_cell),
        ],
    );
}

/// The child's part. It prints its time.
pub fn solve(number: usize) {
    let (solver, expected) = (solver(number), by_rows());
    let start = Instant::now();
    assert_eq!(solver(black_box(LETTERS), LETTERS), expected);
    println!("{}", start.elapsed().as_nanos());
    assert_eq!(RUNS.get(), (LETTERS + 1).pow(2), "a state did not run once");
}

fn by_rows() -> u32 {
    let mut row: Vec<u32> = (0..=LETTERS as u32).collect();
    for (i, letter) in WORDS[0].iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i as u32 + 1);
        for (j, other) in WORDS[1].iter().enumerate() {
            let least = (diagonal + u32::from(letter != other)).min(row[j].min(row[j + 1]) + 1);
            diagonal = std::mem::replace(&mut row[j + 1], least);
        }
    }
    row[LETTERS]
}
