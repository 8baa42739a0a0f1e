//! Finding the records that share a key.

use clap::ValueEnum;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    problem::{Problem, Result, quote},
    reader::Records,
};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Duplicates {
    /// Import nothing
    Refuse,
    /// Keep the first of them
    First,
    /// Keep the last of them
    Last,
}

/// A hash of each key and its record's place in the file: 24 bytes, whatever the key's length.
#[derive(Default)]
pub struct Keys(Vec<([u8; 16], u64)>);

impl Keys {
    pub fn add(&mut self, key: &str) {
        self.0.push((xxh3_128(key.as_bytes()).to_le_bytes(), self.0.len() as u64));
    }

    /// The places of the records that give way to another, in order. For a refusal, those that come again.
    pub fn losers(mut self, policy: Duplicates) -> Vec<u64> {
        self.0.sort_unstable();
        let pairs = self.0.windows(2).filter(|pair| pair[0].0 == pair[1].0);
        let loser = usize::from(policy == Duplicates::First);
        let mut losers: Vec<_> = pairs.map(|pair| pair[loser].1).collect();
        losers.sort_unstable();
        losers
    }

    /// Names both lines with the key of the record at `place`. `records` is a new pass, and `place` that of
    /// the earlier record.
    pub fn refusal(records: &mut Records<'_>, place: u64) -> Result<Problem> {
        for _ in 0..place {
            records.next()?;
        }
        let first = records.next()?;
        while let (Some(first), Some(later)) = (&first, records.next()?) {
            if later.key == first.key {
                return Ok(Problem::at(
                    later.line,
                    format_args!(
                        "the key {} is also on line {}. Give --duplicates first or --duplicates last",
                        quote(&first.key),
                        first.line,
                    ),
                ));
            }
        }
        Ok(Problem::of_file("it changed while it was read"))
    }
}
