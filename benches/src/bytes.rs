//! A hit on L1's bytes, beside decoding the same 10 KB with nothing around it.

use std::{cell::Cell, hint::black_box, time::Instant};

use cachekit::{Cache, cache};
use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};

use crate::{
    caches,
    calls::{body, only_hits, shuffled},
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
    values::{User, text, user_name},
};

const ROUNDS: usize = 41;
const KEYS: usize = 20;
const CALLS: usize = 400;
const BYTES: usize = 10_000;
/// So many make about [`BYTES`].
const USERS: u64 = 120;

thread_local!(static DECODED: Cell<usize> = const { Cell::new(0) });

/// Counts its decodings, to prove that no hit was on a decoded result.
#[derive(Clone, Serialize)]
#[serde(transparent)]
struct Counted<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Counted<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        DECODED.set(DECODED.get() + 1);
        T::deserialize(deserializer).map(Self)
    }
}

#[cache(cache = "bytes", capacity = 0, ttl = 3600)]
fn users(page: u64) -> Counted<Vec<User>> {
    Counted((0..USERS).map(|at| User::load(&user_name(page * USERS + at))).collect())
}

#[cache(cache = "bytes", capacity = 0, ttl = 3600)]
fn string(key: u64) -> Counted<String> {
    Counted(text(body(key), BYTES))
}

pub fn run() {
    caches::register("bytes", Cache::builder());
    let table = Table::new(
        "A hit on L1's bytes",
        ["Result", "cachekit", "Decoding alone", "Ratio to decoding", "Target: ≤ 1.3"],
    );
    for (result, [ours, alone]) in [("120 structs", race(users)), ("one string", race(string))] {
        let share = ours / alone;
        table.row([result, &time(ours), &time(alone), &ratio(share), verdict(share <= 1.3)]);
    }
}

fn race<T: Serialize + DeserializeOwned>(function: fn(u64) -> T) -> [f64; 2] {
    let encode = |key| rmp_serde::to_vec_named(&function(key)).expect("it encodes");
    let encoded: Vec<Vec<u8>> = (0..KEYS as u64).map(encode).collect();
    let size = encoded[0].len();
    assert!(size.abs_diff(BYTES) < BYTES / 10, "the value has {size} bytes");

    let keys = shuffled(KEYS, CALLS, 0);
    let sample = |get: &dyn Fn(u64) -> T| {
        let (before, start) = (DECODED.get(), Instant::now());
        only_hits(|| keys.iter().for_each(|&key| drop(black_box(get(key)))));
        assert!(DECODED.get() - before >= CALLS, "a hit decoded nothing");
        nanos_each(start, CALLS)
    };
    let decode = |key| rmp_serde::from_slice(&encoded[key as usize]).expect("it decodes");
    medians(ROUNDS, [&mut || sample(&function), &mut || sample(&decode)])
}
