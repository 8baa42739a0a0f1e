//! Version 1 of the stored formats. Later releases must pass these tests unchanged.

use std::{collections::HashMap, time::Duration};

use cachekit::{backend::Backend, cache, testing::TestBackend};
use serde::{Deserialize, Serialize};

use crate::support::{block_on, enter, on};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Profile {
    name: String,
    scores: HashMap<String, Option<f64>>,
}

fn expected(padding: usize) -> Profile {
    Profile {
        name: "Ada".repeat(padding),
        scores: [("a".into(), Some(0.5)), ("b".into(), None)].into(),
    }
}

#[cache(name = "profile", namespace = "people", version = 1, ttl = "1h", tags("padding:{padding}"))]
fn profile(padding: usize, _filter: (&str, &[i8], HashMap<char, bool>)) -> Profile {
    expected(padding)
}

#[cache::secure(name = "secret", ttl = "forever", tenant = tenant, tags("tenant:{tenant}"))]
fn secret(tenant: &str) -> Profile {
    expected(tenant.len())
}

fn filter() -> (&'static str, &'static [i8], HashMap<char, bool>) {
    ("text", &[1, -1], [('a', true), ('b', false)].into())
}

#[test]
fn entries_of_version_1_are_hits() {
    let l2 = TestBackend::new();
    for line in include_str!("fixtures/l2-v1.txt").lines() {
        let (key, hex) = line.split_once(' ').unwrap();
        let bytes: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        block_on(l2.set(key, &bytes, Some(Duration::from_secs(600)))).unwrap();
    }
    let _scope = enter(on(&l2).master_key("0f".repeat(32)));
    // MessagePack, JSON, and MessagePack under LZ4.
    for padding in [1, 2, 1000] {
        assert_eq!(profile_entry(padding, filter()).peek().unwrap(), Some(expected(padding)));
        assert_eq!(profile(padding, filter()), expected(padding));
    }
    assert_eq!((secret("acme"), secret_cache().stats().l2_hits), (expected(4), 1));
}
