//! Misses that each return 1 MiB.

use std::{hint::black_box, time::Instant};

use cached::macros::cached;
use cachekit::cache;

use crate::{
    calls::{bodies_during, body, only_hits},
    programs,
};

pub const ROLE: &str = "large";

const RESULTS: u64 = 40;
const LENGTH: usize = 1 << 20;

macro_rules! functions {
    ($($attribute:meta),*) => {
        [$({
            #[$attribute]
            fn bytes(key: u64) -> Vec<u8> {
                vec![body(key) as u8; LENGTH]
            }
            bytes
        }),*]
    };
}

const FUNCTIONS: [fn(u64) -> Vec<u8>; 3] = functions!(cache, cache::local, cached);

pub fn run() {
    let [ours, local, cached] = programs::race(ROLE);
    programs::report(
        "Large results",
        &[("`#[cache]`", ours, cached), ("`#[cache::local]`", local, cached)],
    );
}

/// The child's part. It prints its time.
pub fn store(number: usize) {
    let call_all = || (0..RESULTS).for_each(|key| drop(black_box(FUNCTIONS[number](key))));
    let start = Instant::now();
    assert_eq!(bodies_during(call_all), RESULTS as usize);
    println!("{}", start.elapsed().as_nanos());
    only_hits(call_all);
}
