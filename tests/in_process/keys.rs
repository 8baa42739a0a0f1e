//! What goes into a key.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::{SocketAddr, SocketAddrV6},
};

use cachekit::{
    ErrorKind, cache,
    testing::{Scope, TestBackend},
};
use cachekit_tests::logs;
use hashlink::{LinkedHashMap, LinkedHashSet};
use indexmap::{IndexMap, IndexSet};
use serde::{Serialize, Serializer};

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
fn the_scope_of_an_address_counts_wherever_it_is() {
    #[derive(Serialize)]
    #[serde(transparent)]
    struct Transparent(SocketAddrV6);
    #[derive(Serialize)]
    struct Peer {
        at: Option<Box<SocketAddr>>,
    }
    #[derive(Serialize)]
    struct Flat {
        #[serde(flatten)]
        peer: Peer,
    }
    let _scope = Scope::new().enter();
    for pair in [["[fe80::2%4]:1", "[fe80::2%5]:1"], ["[fe80::2]:1", "[fe80::2%6]:1"]] {
        let [a, b] = pair.map(|text| text.parse::<SocketAddrV6>().unwrap());
        let flat = |at: SocketAddrV6| Flat { peer: Peer { at: Some(Box::new(at.into())) } };
        assert_distinct(a, b);
        assert_distinct(&&a, &&b);
        assert_distinct(SocketAddr::from(a), SocketAddr::from(b));
        assert_distinct((a, b), (b, a));
        assert_distinct(Transparent(a), Transparent(b));
        assert_distinct(std::sync::Mutex::new(a), std::sync::Mutex::new(b));
        assert_distinct(flat(a).peer, flat(b).peer);
        assert_distinct(flat(a), flat(b));
        assert_distinct(HashSet::from([a]), HashSet::from([b]));
        assert_distinct(HashMap::from([(a, 1), (b, 2)]), HashMap::from([(a, 2), (b, 1)]));
    }
}

/// Has the name of the crates that write theirs through `collect_seq`.
mod collected {
    #[derive(Debug)]
    pub struct LinkedHashSet(pub Vec<u8>);

    impl<'a> IntoIterator for &'a LinkedHashSet {
        type Item = &'a u8;
        type IntoIter = std::slice::Iter<'a, u8>;

        fn into_iter(self) -> Self::IntoIter {
            self.0.iter()
        }
    }

    impl serde::Serialize for LinkedHashSet {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(self)
        }
    }
}

#[test]
fn the_order_of_an_ordered_collection_counts() {
    struct Pairs(Vec<(u8, u8)>);
    impl Serialize for Pairs {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
        }
    }
    #[track_caller]
    fn check<A: Serialize>(make: impl Fn([(u8, u8); 3]) -> A) {
        let _scope = Scope::new().enter();
        assert_distinct(make([(1, 1), (2, 2), (3, 3)]), make([(1, 1), (3, 3), (2, 2)]));
        assert_distinct(make([(2, 2), (1, 1), (3, 3)]), make([(3, 3), (1, 1), (2, 2)]));
    }
    check(IndexMap::from);
    check(|pairs| HashMap::from([(0, Some(IndexMap::from(pairs)))]));
    check(IndexSet::from);
    check(LinkedHashMap::<_, _>::from_iter);
    check(|pairs| vec![Box::new(LinkedHashMap::<_, _>::from_iter(pairs))]);
    check(LinkedHashSet::<_>::from_iter);
    check(|pairs| collected::LinkedHashSet(pairs.map(|pair| pair.0).into()));
    check(|pairs| Pairs(pairs.into()));
}

#[test]
fn an_ordered_map_leaves_the_key_that_all_orders_had() {
    let _scope = Scope::new().enter();
    let digest = |key: Result<String, _>| key.unwrap().rsplit_once(':').unwrap().1.to_owned();
    let pairs = [(1, 1), (2, 2)];
    let sorted = digest(key_of(&BTreeMap::from(pairs)));
    assert_eq!(digest(key_of(&HashMap::from(pairs))), sorted);
    assert_ne!(digest(key_of(&IndexMap::from(pairs))), sorted);
}

#[test]
fn the_order_of_a_flattened_hash_map_does_not_count() {
    #[derive(Serialize)]
    struct Flat {
        #[serde(flatten)]
        rest: HashMap<String, serde_json::Value>,
    }
    let _scope = Scope::new().enter();
    let build = || Flat { rest: (0..50).map(|n| (n.to_string(), n.into())).collect() };
    assert_eq!(key_of(&build()).unwrap(), key_of(&build()).unwrap());
}

#[test]
fn interop_refuses_an_order_that_it_would_lose() {
    #[cache(interop = "first", namespace = "keys")]
    fn first(pairs: IndexMap<&str, u8>) -> u8 {
        pairs[0]
    }
    let _scope = Scope::new().enter();
    let (sorted, other) = ([("a", 1), ("b", 2)], [("b", 2), ("a", 1)]);
    assert_eq!([sorted, other, sorted, other].map(|pairs| first(pairs.into())), [1, 2, 1, 2]);
    let stats = first_cache().stats();
    assert_eq!((stats.hits, stats.refused), (1, 2));
}

#[test]
fn text_in_a_key_is_a_format_string() {
    struct User {
        id: u32,
    }
    const KIND: &str = "user";
    #[cache(name = "f", key = format!("user:{id}"))]
    fn formatted(id: u32) -> u32 {
        id
    }
    #[cache(name = "f", key = "user:{id}")]
    fn whole(id: u32, _other: &User) -> u32 {
        id
    }
    #[cache(name = "f", key = "{KIND}:{user.id:0width$}")]
    fn field(user: &User, width: usize) -> u32 {
        user.id + width as u32
    }
    #[cache(name = "f", key = "user:{id:?}")]
    fn pattern(User { id }: User) -> u32 {
        id
    }
    #[cache(key = ("{{a}}", "{a}{{}}", b))]
    fn tuple(a: u8, b: u8) -> u8 {
        a + b
    }
    #[cache(batch, key = "user:{id}")]
    fn batch(ids: &[u32]) -> BTreeMap<u32, u32> {
        ids.iter().map(|&id| (id, id)).collect()
    }
    let _scope = Scope::new().enter();
    let user = User { id: 7 };
    assert_eq!([whole(1, &user), whole(2, &user), formatted(3)], [1, 2, 3]);
    assert_eq!([field(&user, 2), field(&user, 3), pattern(User { id: 8 })], [9, 10, 8]);
    let expected = formatted_entry(7).key().unwrap();
    assert_eq!(whole_entry(7).key().unwrap(), expected);
    assert_eq!(field_entry(&user, 1).key().unwrap(), expected);
    assert_eq!(pattern_entry(user).key().unwrap(), expected);
    assert_eq!([tuple(1, 1), tuple(2, 1), tuple(2, 2)], [2, 3, 4]);
    assert_eq!(batch(&[1, 2]), [(1, 1), (2, 2)].into());
    assert_eq!(batch_entry(2).peek().unwrap(), Some(2));
}

#[test]
fn a_tenant_is_a_format_string() {
    #[cache::secure(name = "f", skip(clinic), tenant = "clinic:{clinic}")]
    fn text(clinic: u8) -> u8 {
        clinic
    }
    #[cache::secure(name = "f", skip(clinic), tenant = format!("clinic:{clinic}"))]
    fn formatted(clinic: u8) -> u8 {
        clinic + 10
    }
    let _scope = enter(on(&TestBackend::new()).master_key("ab".repeat(32)));
    assert_eq!([text(1), text(2), formatted(1), formatted(3)], [1, 2, 1, 13]);
}

#[test]
#[allow(deprecated)]
fn text_that_cannot_be_formatted_stays_a_constant() {
    macro_rules! check {
        ($($text:literal),*) => {$({
            #[cache(name = "f", key = $text)]
            fn literal(id: u32) -> u32 {
                id
            }
            #[cache(name = "f", key = String::from($text))]
            fn computed(id: u32) -> u32 {
                id
            }
            let _scope = Scope::new().enter();
            assert_eq!([literal(1), literal(2), computed(3)], [1; 3], "{}", $text);
        })*};
    }
    check!("String", "{}", "{nope}", "{Nope}", "{id", "{{id}}", "{id: u32}", "{id:.*}", "{id:1$}");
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
