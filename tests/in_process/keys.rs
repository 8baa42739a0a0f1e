//! What goes into a key.

use std::collections::{HashMap, HashSet};

use cachekit::{
    ErrorKind, cache,
    testing::{Scope, TestBackend},
};
use cachekit_tests::logs;
use serde::Serialize;

use crate::support::{Runs, enter, on};

#[cache(skip(runs))]
fn numbered<A: Serialize>(runs: &Runs, _argument: &A) -> usize {
    runs.next()
}

pub fn key_of<A: Serialize>(argument: &A) -> Result<String, cachekit::Error> {
    numbered_entry(argument).key()
}

#[track_caller]
fn assert_distinct<A: Serialize>(a: A, b: A) {
    let runs = Runs::default();
    assert_eq!([&a, &b, &a, &b].map(|argument| numbered(&runs, argument)), [1, 2, 1, 2]);
    assert_ne!(key_of(&a).unwrap(), key_of(&b).unwrap());
}

#[test]
fn similar_arguments_are_distinct() {
    #[cache]
    fn two(a: &str, b: &str) -> String {
        format!("{a}|{b}")
    }
    let _scope = Scope::new().enter();
    assert_ne!(two("a:b", "c"), two("a", "b:c"));
    assert_distinct("X", "x");
    assert_distinct(None, Some(""));
    assert_distinct(Some(None::<u8>), None);
    assert_distinct(0.0, -0.0);
    assert_distinct((vec![1], vec![]), (vec![], vec![1]));
    assert_distinct(vec![1, 2], vec![2, 1]);
    assert_distinct(Ok(1), Err(1));
    assert_distinct(serde_json::json!(1), serde_json::json!(1.0));
    assert_distinct("a".repeat(300), "a".repeat(301));
}

#[test]
fn equal_maps_and_sets_agree() {
    let _scope = Scope::new().enter();
    let build = || {
        (0..50)
            .map(|n| (n.to_string(), (0..n).collect::<HashSet<u32>>()))
            .collect::<HashMap<_, _>>()
    };
    assert_eq!(key_of(&build()).unwrap(), key_of(&build()).unwrap());
}

#[test]
fn names_are_escaped() {
    #[cache(namespace = "a:func:{b} *", name = "c:args:@", version = "1:2")]
    fn odd() {}
    #[cache]
    fn plain() {}
    let _scope = Scope::new().enter();
    odd();
    plain();
    assert!(
        odd_entry()
            .key()
            .unwrap()
            .starts_with("ns:a%3Afunc%3A%7Bb%7D%20%2A:func:c%3Aargs%3A%40@1%3A2:args:")
    );
    let key = plain_entry().key().unwrap();
    let digest = key
        .strip_prefix("ns:default:func:in_process::keys::names_are_escaped::plain:args:")
        .unwrap();
    assert!(digest.len() == 32 && digest.bytes().all(|digit| digit.is_ascii_hexdigit()));
}

#[test]
fn name_pins_the_identity_and_version_changes_it() {
    #[cache(name = "price")]
    fn before(id: u32) -> u32 {
        id + 1
    }
    #[cache(name = "price")]
    fn renamed(id: u32) -> u32 {
        id + 2
    }
    #[cache(name = "price", version = 2)]
    fn revised(id: u32) -> u32 {
        id + 3
    }
    #[cache(name = "price")]
    fn retyped(id: u32) -> i32 {
        id as i32 + 4
    }
    for builder in [cachekit::Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder);
        assert_eq!((before(0), renamed(0), revised(0), retyped(0)), (1, 1, 3, 4));
    }
}

#[test]
fn a_refused_key_runs_uncached_and_is_logged_once() {
    #[cache(skip(runs), tags("{tag}"))]
    fn oversized(runs: &Runs, _argument: &serde_json::Value, tag: &str) -> usize {
        runs.next()
    }
    logs::start();
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    let nested =
        |depth| (0..depth).fold(serde_json::json!(1), |inner, _| serde_json::json!([inner]));
    let (huge, long_tag) = (serde_json::json!("x".repeat(16 << 20)), "t".repeat(1025));
    for (argument, tag) in [(&huge, ""), (&nested(129), ""), (&nested(0), long_tag.as_str())] {
        assert_ne!(oversized(&runs, argument, tag), oversized(&runs, argument, tag));
        assert_eq!(oversized_entry(argument, tag).key().unwrap_err().kind(), ErrorKind::Limit);
    }
    assert_eq!(oversized(&runs, &nested(128), ""), oversized(&runs, &nested(128), ""));
    assert_eq!(oversized_cache().stats().refused, 6);
    let lines = logs::containing("::oversized");
    assert!(matches!(&lines[..], [line] if line.contains("limit of 16777216 bytes")), "{lines:?}");
}

#[test]
fn functions_with_one_path_do_not_share_across_processes() {
    fn either(first: bool) -> u8 {
        if first {
            #[cache]
            fn same_path() -> u8 {
                1
            }
            same_path()
        } else {
            #[cache]
            fn same_path() -> u8 {
                2
            }
            same_path()
        }
    }
    let l2 = TestBackend::new();
    for (first, expected) in [(true, 1), (false, 2)] {
        let _scope = enter(on(&l2));
        assert_eq!(either(first), expected);
    }
}
