//! Version 1 of the typed API's entries and records. Later releases must pass this unchanged.

use std::{collections::BTreeMap, time::Duration};

use cachekit::{
    CacheBuilder, Ttl,
    backend::{Backend, MemoryBackend},
};
use cachekit_tests::stores::patient;

fn check(builder: CacheBuilder) {
    let things = builder.build().unwrap().blocking().namespace("things: 1");
    let expected = BTreeMap::from([("a".to_owned(), Some(0.5)), ("b".to_owned(), None)]);
    assert_eq!(
        things.get_many(["message pack", "json"]).unwrap(),
        [Some(expected.clone()), Some(expected)]
    );
    assert_eq!(things.get("lz4").unwrap(), Some("ab".repeat(1000)));
    assert_eq!(things.get_bytes("raw\0%").unwrap(), Some(vec![0, 255]));
    assert_eq!(things.ttl("json").unwrap(), Some(Ttl::Never));
    assert_eq!(things.keys("", None, 10).unwrap().keys.len(), 4);
}

#[test]
fn version_1_opens_as_a_tier_and_as_a_source() {
    let store = MemoryBackend::new();
    for line in include_str!("fixtures/keys-v1.jsonl").lines() {
        let (key, bytes): (String, Vec<u8>) = serde_json::from_str(line).unwrap();
        let ttl = (!key.starts_with("data:")).then_some(Duration::from_secs(600));
        futures_lite::future::block_on(store.set(&key, &bytes, ttl)).unwrap();
    }
    check(patient().backend(store.clone()));
    check(patient().source(store));
}
