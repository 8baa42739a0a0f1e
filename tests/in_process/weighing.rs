//! The estimate of a result's size, from its `Serialize`.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
};

use cachekit::{Cache, cache};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::support::enter;

/// What an entry weighs under `local`.
fn weight<T: Clone + Serialize + Send + Sync + 'static>(value: T) -> usize {
    #[cache::local(skip(value))]
    fn kept<T: Clone + Serialize + Send + Sync + 'static>(value: T) -> T {
        value
    }
    let _scope = enter(Cache::builder().memory(100_000_000));
    kept(value);
    let decoded = cachekit::snapshot().caches.remove(0).namespaces.remove(0).usage.decoded;
    assert_eq!(decoded.entries, 1);
    decoded.bytes as usize
}

#[track_caller]
fn assert_weighs<T: Clone + Serialize + Send + Sync + 'static>(value: T, bytes: usize) {
    let weight = weight(value);
    assert!((bytes * 9 / 10..bytes * 3 / 2 + 400).contains(&weight), "{weight} for {bytes}");
}

struct Shared<T>(Arc<T>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Serialize> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        T::serialize(&self.0, serializer)
    }
}

#[test]
fn an_element_weighs_its_size_however_little_it_shows() {
    #[derive(Clone, Serialize)]
    enum Cell {
        Empty,
        Text(String),
    }
    assert_weighs(vec![None::<u64>; 1000], 16_000);
    assert_weighs(vec![Some(1u64); 1000], 16_000);
    assert_weighs(vec![Cell::Empty; 1000], 24_000);
    assert_weighs(vec![Cell::Text("x".repeat(100)); 1000], 136_000);
    assert_weighs(vec![Box::new(1u64); 1000], 40_000);
    assert_weighs(Value::Array(vec![json!(1); 1000]), 1000 * size_of::<Value>());
    assert_weighs(vec![BTreeMap::from([(1u64, 1u64)]); 100], 100 * (24 + 208));
    let empty: HashMap<u64, Option<[u64; 8]>> = (0..1000).map(|key| (key, None)).collect();
    assert_weighs(empty, 2048 * 81);
}

#[test]
fn static_data_weighs_nothing_but_text_that_is_only_lent_to_serde_does() {
    #[derive(Clone)]
    struct Lender(String);
    impl Serialize for Lender {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            (self.0.as_str(), 1).serialize(serializer)
        }
    }
    let text: &'static str = "x".repeat(50_000).leak();
    assert_weighs((String::new(), text), 100);
    assert_weighs(Lender(text.to_owned()), 50_000);
}

#[test]
fn shared_lists_are_weighed_quickly() {
    #[derive(Clone, Serialize)]
    #[serde(transparent)]
    struct Tree(Vec<Shared<Tree>>);
    for (fanout, depth) in [(2, 40), (100, 6)] {
        let grow = |tree, _| Tree(vec![Shared(Arc::new(tree)); fanout]);
        assert!(weight((0..depth).fold(Tree(Vec::new()), grow)) < 1 << 20);
    }
}

/// A ten-thousandth of `memory`, so that as many fit as of any results of unknown size.
#[test]
fn a_part_that_cannot_be_weighed_neither_hangs_nor_panics_the_caller() {
    #[derive(Clone, Serialize)]
    struct Account(Shared<Mutex<u64>>);
    #[derive(Clone, Serialize)]
    struct Bank(Vec<Shared<Mutex<u64>>>, BTreeMap<u8, Shared<Mutex<u64>>>);
    #[derive(Clone)]
    struct Unfinished(#[allow(dead_code)] String);
    impl Serialize for Unfinished {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            panic!("it is never sent")
        }
    }
    let balance = Shared(Arc::new(Mutex::new(0)));
    let _held = balance.0.lock().unwrap();
    assert_weighs(Account(balance.clone()), 10_000);
    assert_weighs(Bank(vec![balance.clone()], [(1, balance.clone())].into()), 10_000);
    assert_weighs(Unfinished(String::new()), 10_000);
}
