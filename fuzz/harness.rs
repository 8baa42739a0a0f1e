//! Feeds arbitrary bytes to the envelope reader and the decoder behind it. The fuzz target and the
//! seeded test in tests/faults share this file.

use std::{collections::BTreeMap, sync::LazyLock};

use cachekit_runtime::{Format, fuzzing::Envelopes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

const LIMIT: usize = 4 << 20;
/// Where an envelope's checksum ends, its stamp ends, and a plain one's size begins.
const CHECKED: usize = 11;
const FLAGS: usize = 19;
const SIZE: usize = 53;

/// A type that takes each path through the decoders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Link(Box<Tree>),
    Pair(i128, Option<char>),
    List(Vec<Tree>),
    Record { text: String, map: BTreeMap<String, u64>, any: serde_json::Value },
}

struct Sample {
    envelopes: Envelopes,
    value: Tree,
    bytes: Vec<u8>,
}

static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| {
    let mut samples = Vec::new();
    for format in [Format::MessagePack, Format::Json] {
        // The long text is compressed.
        for (sealed, repeats) in [(false, 1), (false, 200), (true, 1)] {
            let record = Tree::Record {
                text: "text".repeat(repeats),
                map: [("one".to_owned(), 1)].into(),
                any: serde_json::json!({ "list": [1.5, null, true] }),
            };
            let link = Tree::Link(Box::new(Tree::Leaf));
            let value = Tree::List(vec![record, link, Tree::Pair(-1, Some('é'))]);
            let envelopes = Envelopes::new(sealed, LIMIT);
            let bytes = envelopes.write(&value, format).expect("the sample can be stored");
            samples.push(Sample { envelopes, value, bytes });
        }
    }
    samples
});

/// Whether the reader accepted what was made of `input`. It panics if that gave a wrong value.
///
/// The first byte chooses a sound envelope, and what the other bytes do to it.
pub fn run(input: &[u8]) -> bool {
    let [choice, rest @ ..] = input else { return false };
    let sample = &SAMPLES[usize::from(choice / 4) % SAMPLES.len()];
    let sound = &sample.bytes;
    let mut bytes = match choice % 4 {
        0 => [&sound[..FLAGS], rest].concat(),
        1 => [&sound[..SIZE], rest].concat(),
        2 => [&sound[..SIZE], &(rest.len() as u32).to_le_bytes(), rest].concat(),
        _ => edited(sound, rest),
    };
    // No fuzzer could guess the checksum.
    if let Some(checksum) = bytes.get(CHECKED..).map(xxh3_64) {
        bytes[CHECKED - 8..CHECKED].copy_from_slice(&checksum.to_le_bytes());
    }
    let Some(value) = sample.envelopes.read::<Tree>(&bytes) else { return false };
    // Whoever also rewrites a plain result's digest has written another sound entry.
    if bytes.get(SIZE - 8..SIZE) == sound.get(SIZE - 8..SIZE) {
        assert_eq!(value, sample.value);
    }
    true
}

/// Applies edits of three bytes each: what to do, where, and with which byte.
fn edited(sound: &[u8], edits: &[u8]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for &[action, place, byte] in edits.as_chunks().0 {
        let at = usize::from(place) % bytes.len();
        match action % 8 {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, byte),
            _ => bytes[at] = byte,
        }
    }
    bytes
}
