//! Telling a file's encoding, while it is read.

use std::io::{BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::problem::{Problem, Result, quote};
use crate::text::Transcoder;

const SAMPLE: u64 = 4096;

pub enum Charset {
    /// A byte-order mark or the caller has said. The stream has been turned into UTF-8.
    Known(&'static Encoding),
    /// There has been only ASCII so far.
    Open,
    Utf8 {
        since: u64,
    },
    Windows1252 {
        since: u64,
        sample: String,
    },
}

impl Charset {
    /// Also gives `bytes` with no byte-order mark, in a form where a byte below 128 is ASCII.
    pub fn detect<'a>(
        mut bytes: impl Read + 'a,
        given: Option<&'static Encoding>,
    ) -> Result<(Self, Box<dyn Read + 'a>)> {
        let mut start = Vec::new();
        bytes.by_ref().take(SAMPLE).read_to_end(&mut start)?;
        if let Some(what) = foreign_kind(&start) {
            return Err(Problem::of_file(format_args!("it is {what}. Save it as text in UTF-8")));
        }
        let marked = Encoding::for_bom(&start);
        // A program that takes a mark for text saves it behind one of its own.
        while let Some((_, length)) = Encoding::for_bom(&start).filter(|&it| Some(it) == marked) {
            start.drain(..length);
        }
        let known = marked.map(|it| it.0).or(given).or_else(|| unmarked_utf16(&start));
        let bytes = Cursor::new(start).chain(bytes);
        let text: Box<dyn Read> = match known.filter(|&known| known != UTF_8) {
            Some(encoding) => Box::new(Transcoder::new(BufReader::new(bytes), encoding)),
            None => Box::new(bytes),
        };
        Ok((known.map_or(Self::Open, Self::Known), text))
    }

    /// `bytes` are a line or a record, which starts on `line`.
    pub fn decode(&mut self, bytes: Vec<u8>, line: u64) -> Result<String> {
        let decoded = String::from_utf8(bytes);
        let (bytes, at) = match &decoded {
            Ok(text) => (text.as_bytes(), text.bytes().position(|it| !it.is_ascii())),
            Err(invalid) => (invalid.as_bytes(), Some(invalid.utf8_error().valid_up_to())),
        };
        let Some(at) = at else { return Ok(decoded.unwrap_or_default()) };
        let line = line + bytes[..at].iter().filter(|&&it| it == b'\n').count() as u64;
        let lossy = || quote(&String::from_utf8_lossy(around(bytes, at)));
        let cause = match (&*self, decoded.is_ok()) {
            (Self::Known(_) | Self::Utf8 { .. } | Self::Open, true) => {
                if let Self::Open = self {
                    *self = Self::Utf8 { since: line };
                }
                return Ok(decoded.unwrap_or_default());
            }
            (Self::Open | Self::Windows1252 { .. }, false) if is_western(bytes) => {
                let western = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
                if let Self::Open = self {
                    let sample = quote(&western(around(bytes, at)));
                    *self = Self::Windows1252 { since: line, sample };
                }
                return Ok(western(bytes).into_owned());
            }
            (Self::Known(encoding), false) => format!("{} is not {}", lossy(), encoding.name()),
            (Self::Utf8 { since }, false) => format!(
                "{} is not UTF-8, though line {since} is. Mend it, or give the file's --encoding",
                lossy()
            ),
            (Self::Windows1252 { since, .. }, true) => format!(
                "{} is UTF-8, though line {since} is not. Mend that, or give the file's --encoding",
                lossy()
            ),
            (Self::Open, false)
                if count_utf8(bytes)
                    >= bytes.utf8_chunks().filter(|it| !it.invalid().is_empty()).count() =>
            {
                format!(
                    "{} has a byte that is not UTF-8, among text that is. Mend it, or give the file's --encoding",
                    lossy()
                )
            }
            (Self::Open | Self::Windows1252 { .. }, false) => format!(
                "{} is not UTF-8, and does not look like Windows-1252. Give the file's --encoding",
                lossy()
            ),
        };
        Err(Problem::at(line, cause))
    }

    /// What to tell the user, if the encoding was a guess.
    pub fn guess(&self) -> Option<String> {
        let Self::Windows1252 { since, sample } = self else { return None };
        Some(format!("read as Windows-1252, so line {since} has {sample}; see --encoding"))
    }
}

fn foreign_kind(start: &[u8]) -> Option<&'static str> {
    match start {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some("a workbook or an archive"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Some("UTF-32"),
        _ => None,
    }
}

/// In UTF-16, ASCII has a zero on one side. Stray or padding zeros in other text are few or take no side.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let units = start.as_chunks::<2>().0;
    let has_zeros_at = |side: usize| {
        let is_ascii = |unit: &&[u8; 2]| unit[side] == 0 && unit[1 - side] != 0;
        let count = |units: &[[u8; 2]]| units.iter().filter(is_ascii).count();
        let opposite = units.iter().filter(|unit| unit[1 - side] == 0).count();
        units.get(..2).is_some_and(|first| count(first) == 2)
            || count(units) >= (units.len() / 8).max(4 * opposite).max(2)
    };
    [UTF_16BE, UTF_16LE]
        .into_iter()
        .enumerate()
        .find_map(|(side, it)| has_zeros_at(side).then_some(it))
}

/// Any bytes decode as Windows-1252, but other code pages give long runs of accents, or symbols inside
/// words, or characters that nobody types.
fn is_western(bytes: &[u8]) -> bool {
    let has_unused =
        bytes.iter().any(|it| matches!(it, 0x81 | 0x83 | 0x88 | 0x8d | 0x8f | 0x90 | 0x9d));
    let is_accent = |byte: &u8| *byte > 0xa0;
    let has_run = bytes.windows(4).any(|run| run.iter().all(is_accent) && run[0] != run[1]);
    let is_letter = |byte: u8| byte.is_ascii_alphabetic() || byte >= 0xc0;
    let has_inner_symbol = bytes.windows(3).any(|it| {
        is_letter(it[0])
            && is_letter(it[2])
            && b"\x82\x87\x8e\x9f\xa3\xa5\xaf\xb1\xb3\xb9\xbe\xbf".contains(&it[1])
            && it[2].is_ascii_lowercase()
    });
    !(count_utf8(bytes) > 0 || has_unused || has_run || has_inner_symbol)
}

/// The characters past ASCII that were meant as UTF-8. In Windows-1252, a letter and then closing
/// punctuation can be UTF-8 by chance, as in `„Gruß“`.
fn count_utf8(bytes: &[u8]) -> usize {
    let is_meant = |character: &char| match character.encode_utf8(&mut [0; 4]).as_bytes() {
        [0xc2 | 0xc3 | 0xc5 | 0xe2, ..] => true,
        [_, rest @ ..] => {
            !rest.iter().all(|it| b"\x85\x92\x93\x94\x99\xa0\xab\xae\xbb".contains(it))
        }
        [] => false,
    };
    bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(is_meant).count()
}

/// The cell or string in which `at` lies, or as much of it as a message needs.
fn around(bytes: &[u8], at: usize) -> &[u8] {
    let is_inside = |byte: &&u8| !b",;\t\"\r\n".contains(byte);
    let before = bytes[..at].iter().rev().take(30).take_while(is_inside).count();
    let after = bytes[at..].iter().take(30).take_while(is_inside).count();
    &bytes[at - before..at + after]
}
