//! Errors, counted by kind.

use std::collections::HashMap;

use cachekit_backends::ErrorKind;

/// How many errors there were of each kind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Errors(HashMap<ErrorKind, u64>);

impl Errors {
    /// The count of one kind.
    pub fn of(&self, kind: ErrorKind) -> u64 {
        self.0.get(&kind).copied().unwrap_or(0)
    }

    /// The kinds that have occurred, with their counts, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (ErrorKind, u64)> {
        self.0.iter().map(|(&kind, &count)| (kind, count))
    }

    pub(crate) fn add(&mut self, kind: ErrorKind, count: u64) {
        *self.0.entry(kind).or_default() += count;
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        other.iter().for_each(|(kind, count)| self.add(kind, count));
    }

    /// By the names that exports use, in their order.
    pub(crate) fn named(&self) -> Vec<(String, u64)> {
        let mut named: Vec<_> = self.iter().map(|(kind, count)| (name_of(kind), count)).collect();
        named.sort_unstable();
        named
    }
}

/// `breaker_open` for `BreakerOpen`.
fn name_of(kind: ErrorKind) -> String {
    let mut name = String::new();
    for letter in format!("{kind:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
