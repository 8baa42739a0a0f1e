//! Seeded properties over random values of every shape that serde has.

use std::collections::{BTreeMap, HashMap};

use cachekit::{
    Format,
    testing::{Scope, TestBackend},
};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::{
    keys::key_of,
    support::{enter, on},
    values::{echo, echo_cache, echo_entry},
};

/// Compared by its bits, so that NaN equals itself and 0 differs from -0.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Float(f64);

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Node {
    Nothing,
    Unit(()),
    Wide(i128),
    Float(Float),
    Pair(String, String),
    Optional(Option<Option<Box<Node>>>),
    List(Vec<Node>),
    Map(BTreeMap<(u8, char), Node>),
    Fields {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        left: Vec<u8>,
        right: Vec<u8>,
    },
    Loose(Loose),
}

/// With no variant's name in the bytes, only the type tags tell these apart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Unit,
    Bool(bool),
    Byte(u8),
    Signed(i64),
    Char(char),
    Text(String),
    List(Vec<Loose>),
}

/// Small alphabets make near misses common, and they hold the encoding's own tag bytes.
fn text(rng: &mut Rng) -> String {
    (0..rng.usize(..3)).map(|_| ['\0', '\x01', '\x0f', 'a', 'é'][rng.usize(..5)]).collect()
}

fn several<T>(rng: &mut Rng, mut one: impl FnMut(&mut Rng) -> T) -> Vec<T> {
    (0..rng.usize(..3)).map(|_| one(rng)).collect()
}

fn loose(rng: &mut Rng, depth: u32) -> Loose {
    match rng.u8(..if depth == 0 { 6 } else { 8 }) {
        0 => Loose::Unit,
        1 => Loose::Bool(rng.bool()),
        2 => Loose::Byte(rng.u8(..2)),
        3 => Loose::Signed(rng.i64(-1..2)),
        4 => Loose::Char(rng.char('\0'..'\x02')),
        5 => Loose::Text(text(rng)),
        _ => Loose::List(several(rng, |rng| loose(rng, depth - 1))),
    }
}

fn node(rng: &mut Rng, depth: u32) -> Node {
    match rng.u8(..if depth == 0 { 7 } else { 12 }) {
        0 => Node::Nothing,
        1 => Node::Unit(()),
        2 => Node::Wide(rng.i128(..) >> rng.u32(..128)),
        3 => Node::Float(Float(
            [0.0, -0.0, f64::NAN, f64::INFINITY, f64::from_bits(rng.u64(..))][rng.usize(..5)],
        )),
        4 => Node::Pair(text(rng), text(rng)),
        5 => Node::Fields {
            left: several(rng, |rng| rng.u8(..2)),
            right: several(rng, |rng| rng.u8(..2)),
        },
        6 => Node::Loose(loose(rng, 3)),
        7 => Node::Optional(rng.bool().then(|| rng.bool().then(|| Box::new(node(rng, depth - 1))))),
        8 => Node::Map(
            several(rng, |rng| ((rng.u8(..2), 'k'), node(rng, depth - 1))).into_iter().collect(),
        ),
        _ => Node::List(several(rng, |rng| node(rng, depth - 1))),
    }
}

#[test]
fn different_arguments_never_give_one_key() {
    let (_scope, mut rng, mut seen) = (Scope::new().enter(), Rng::with_seed(1), HashMap::new());
    for _ in 0..20_000 {
        let arguments = (node(&mut rng, 3), loose(&mut rng, 2));
        let earlier = seen.entry(key_of(&arguments).unwrap()).or_insert_with(|| arguments.clone());
        assert_eq!(*earlier, arguments);
    }
    assert!((10_000..20_000).contains(&seen.len()), "the generator should both vary and repeat");
}

#[test]
fn any_value_round_trips_or_is_refused() {
    for format in [Format::MessagePack, Format::Json] {
        let (l2, mut rng) = (TestBackend::new(), Rng::with_seed(2));
        let values: Vec<Node> = (0..2000).map(|_| node(&mut rng, 4)).collect();
        let refused = {
            let _writer = enter(on(&l2).format(format));
            values.iter().zip(0..).for_each(|(value, id)| assert_eq!(echo(value, id), *value));
            echo_cache::<Node>().stats().refused
        };
        let _reader = enter(on(&l2));
        let read = values
            .iter()
            .zip(0..)
            .filter_map(|(value, id)| Some((value, echo_entry::<Node>(id).peek().unwrap()?)));
        let stored = read.inspect(|(value, read)| assert_eq!(*value, read)).count() as u64;
        assert_eq!(stored + refused, 2000);
        assert!(stored > 1000 && refused > 50, "{stored} stored and {refused} refused");
    }
}
