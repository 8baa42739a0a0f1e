//! A result comes back equal, or is not stored.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Debug,
    net::IpAddr,
};

use cachekit::{Cache, Format, cache, testing::TestBackend};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use uuid::Uuid;

use crate::support::{Runs, enter, on};

pub trait Value:
    Serialize + DeserializeOwned + Clone + Debug + PartialEq + Send + Sync + 'static
{
}

impl<T: Serialize + DeserializeOwned + Clone + Debug + PartialEq + Send + Sync + 'static> Value
    for T
{
}

#[cache(skip(value), name = "echo", capacity = 0)]
pub fn echo<T: Value>(value: &T, _id: u32) -> T {
    value.clone()
}

/// Whether `value` is a hit in L1 and, in another process, in L2. It must come back equal either way.
#[track_caller]
fn is_stored<T: Value>(format: Format, value: T) -> bool {
    let l2 = TestBackend::new();
    let [first, second] = [(); 2].map(|()| {
        let _scope = enter(on(&l2).format(format));
        assert_eq!([echo(&value, 0), echo(&value, 0)], [value.clone(), value.clone()]);
        echo_cache::<T>().stats()
    });
    let stored = first.refused == 0;
    assert_eq!((first.l1_hits, second.l2_hits, second.damaged), (stored.into(), stored.into(), 0));
    stored
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Inner {
    id: Uuid,
    address: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    at: chrono::DateTime<chrono::Utc>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    #[serde(flatten)]
    inner: Inner,
    #[serde(flatten)]
    rest: HashMap<String, u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Small(u8),
    Large(u64),
    Whole(Inner),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Empty,
    Day { day: chrono::NaiveDate },
}

#[test]
fn serde_s_awkward_shapes_survive() {
    let at = chrono::DateTime::from_timestamp(1_700_000_000, 123_456_789).unwrap();
    let inner = Inner { id: Uuid::from_u128(7), address: [10, 0, 0, 1].into(), note: None, at };
    for format in [Format::MessagePack, Format::Json] {
        assert!(
            is_stored(format, None::<u8>)
                && is_stored(format, ())
                && is_stored(format, Vec::<u8>::new())
        );
        assert!(is_stored(
            format,
            Flat { inner: inner.clone(), rest: [("a".into(), 1), ("b".into(), 2)].into() }
        ));
        assert!(is_stored(
            format,
            vec![Untagged::Small(1), Untagged::Large(300), Untagged::Whole(inner.clone())]
        ));
        assert!(is_stored(format, [Tagged::Empty, Tagged::Day { day: at.date_naive() }]));
        assert!(is_stored(format, (u128::MAX, i128::MIN, 0.1 + 0.2, f32::MIN_POSITIVE, 'ß')));
        assert!(is_stored(
            format,
            (0..100).map(|n| (n, (0..n).collect())).collect::<HashMap<u32, HashSet<u32>>>()
        ));
        assert!(is_stored(format, serde_json::json!({"a": [1, -1, 1.5, null, "x"]})));
        assert!(is_stored(format, "compressible ".repeat(100_000)));
    }
    assert!(is_stored(Format::MessagePack, BTreeMap::from([((1, 'a'), f64::INFINITY)])));
}

#[test]
fn what_a_format_would_change_is_returned_but_not_stored() {
    for format in [Format::MessagePack, Format::Json] {
        assert!(!is_stored(format, Some(None::<u8>)));
        assert!(!is_stored(format, Some(())));
        assert!(!is_stored(format, Untagged::Large(1)));
    }
    assert!(!is_stored(Format::Json, Some(f64::INFINITY)));
    assert!(!is_stored(Format::Json, BTreeMap::from([((1, 2), 3)])));
}

#[test]
fn the_writer_refuses_the_nesting_that_the_reader_would() {
    let nested =
        |depth| (0..depth).fold(serde_json::json!(1), |inner, _| serde_json::json!([inner]));
    assert!(
        is_stored(Format::MessagePack, nested(128)) && !is_stored(Format::MessagePack, nested(129))
    );
    assert!(is_stored(Format::Json, nested(127)) && !is_stored(Format::Json, nested(129)));
}

#[test]
fn large_values_are_returned_but_not_kept() {
    #[cache(skip(runs))]
    fn text(runs: &Runs, len: usize) -> String {
        runs.next();
        "x".repeat(len)
    }
    for (builder, refused) in
        [(Cache::builder().max_value_size("1MiB"), 2), (Cache::builder().memory("2MiB"), 0)]
    {
        let (_scope, runs) = (enter(builder), Runs::default());
        for len in [900_000, 900_000, 1 << 20, 1 << 20] {
            assert_eq!(text(&runs, len).len(), len);
        }
        assert_eq!((runs.count(), text_cache().stats().refused), (3, refused));
    }
}

macro_rules! build {
    ($module:ident { $($field:ident: $ty:ty = $value:expr),* }) => {
        mod $module {
            #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
            pub struct User { $($field: $ty),* }

            #[cachekit::cache(name = "user", l1 = false)]
            fn user() -> User {
                User { $($field: $value),* }
            }

            pub fn is_right() -> bool {
                user() == User { $($field: $value),* }
            }
        }
    };
}

build!(original { id: u32 = 1, age: u32 = 2 });
build!(added { id: u32 = 1, age: u32 = 2, email: Option<String> = Some("a".into()) });
build!(removed { id: u32 = 3 });
build!(retyped { id: u32 = 1, age: f64 = 2.5 });
build!(reordered { age: u32 = 2, id: u32 = 1 });

#[test]
fn builds_with_other_fields_never_get_a_wrong_value() {
    let builds = [
        original::is_right,
        added::is_right,
        removed::is_right,
        retyped::is_right,
        reordered::is_right,
    ];
    for (writer, reader) in
        builds.into_iter().flat_map(|writer| builds.map(|reader| (writer, reader)))
    {
        let _scope = enter(on(&TestBackend::new()));
        assert!(writer() && reader());
    }
}

#[test]
fn a_cache_reads_the_other_format() {
    let l2 = TestBackend::new();
    for (format, value) in [(Format::Json, 1), (Format::MessagePack, 2)] {
        let _scope = enter(on(&l2).format(format));
        assert_eq!(echo(&value, 0), 1);
    }
}
