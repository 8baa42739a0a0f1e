//! Patterns as Redis's `MATCH` and SQL's `LIKE` write them, matched in bounded time.

use std::{ops::RangeInclusive, str::Chars};

use super::refusal::{Cause, Result};

const LONGEST: usize = 256;

enum Part {
    Literal(char),
    One,
    Any,
    Class { is_negated: bool, ranges: Vec<RangeInclusive<char>> },
}

pub struct Glob(Vec<Part>);

impl Glob {
    /// `*`, `?`, `[a-z]`, `[^a]`, and `\` ahead of a character that is meant as it is.
    pub fn of_keys(pattern: &str) -> Result<Self> {
        Self::parse(pattern, |character, rest| match character {
            '*' => Part::Any,
            '?' => Part::One,
            '[' => class(rest),
            other => Part::Literal(other),
        })
    }

    /// `%`, `_` and `\`.
    pub fn like(pattern: &str) -> Result<Self> {
        Self::parse(pattern, |character, _| match character {
            '%' => Part::Any,
            '_' => Part::One,
            other => Part::Literal(other),
        })
    }

    fn parse(pattern: &str, part: impl Fn(char, &mut Chars<'_>) -> Part) -> Result<Self> {
        if pattern.len() > LONGEST {
            return Err(
                Cause::TooLarge.because(format_args!("a pattern has {LONGEST} bytes at most"))
            );
        }
        let (mut parts, mut rest) = (Vec::new(), pattern.chars());
        while let Some(character) = rest.next() {
            parts.push(match character {
                '\\' => Part::Literal(rest.next().unwrap_or('\\')),
                other => part(other, &mut rest),
            });
        }
        Ok(Self(parts))
    }

    /// What every match starts with.
    pub fn prefix(&self) -> String {
        let literal = |part: &Part| if let Part::Literal(it) = part { Some(*it) } else { None };
        self.0.iter().map_while(literal).collect()
    }

    /// All that starts with its [`prefix`](Self::prefix).
    pub fn widened(&self) -> Self {
        Self(self.prefix().chars().map(Part::Literal).chain([Part::Any]).collect())
    }

    /// The most steps that a match takes for each character of a text.
    pub fn cost(&self) -> usize {
        self.0.len().max(1)
    }

    pub fn matches(&self, text: &str) -> bool {
        let (mut parts, mut text) = (&self.0[..], text.chars());
        // Only the latest `Any` ever has to take more.
        let mut retry: Option<(&[Part], Chars<'_>)> = None;
        loop {
            if let [Part::Any, rest @ ..] = parts {
                (parts, retry) = (rest, Some((rest, text.clone())));
                continue;
            }
            match (parts.split_first(), text.next()) {
                (None, None) => return true,
                (Some((part, rest)), Some(character)) if part.takes(character) => parts = rest,
                _ => {
                    let Some((rest, from)) = &mut retry else { return false };
                    if from.next().is_none() {
                        return false;
                    }
                    (parts, text) = (rest, from.clone());
                }
            }
        }
    }
}

impl Part {
    fn takes(&self, character: char) -> bool {
        match self {
            Self::Literal(own) => *own == character,
            Self::One | Self::Any => true,
            Self::Class { is_negated, ranges } => {
                ranges.iter().any(|range| range.contains(&character)) != *is_negated
            }
        }
    }
}

/// What follows a `[`. As in Redis, the pattern's end closes it too.
fn class(rest: &mut Chars<'_>) -> Part {
    let is_negated = rest.as_str().starts_with('^') && rest.next().is_some();
    let mut ranges = Vec::new();
    while let Some(first) = rest.next().filter(|&it| it != ']') {
        let first = if first == '\\' { rest.next().unwrap_or(first) } else { first };
        let is_range = rest.as_str().len() > 1 && rest.as_str().starts_with('-');
        let last = if is_range { rest.nth(1).unwrap_or(first) } else { first };
        ranges.push(first.min(last)..=first.max(last));
    }
    Part::Class { is_negated, ranges }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_redis_and_sql_do() {
        let keys = |pattern, text| Glob::of_keys(pattern).unwrap().matches(text);
        assert!(keys("*", "") && keys("a*b*c", "abxbc") && keys("?", "é") && keys(r"\*", "*"));
        assert!(keys("h[a-e]y", "hey") && keys("h[^a]y", "hey") && keys("[z-a]", "m"));
        assert!(!keys("a*b", "abc") && !keys("?", "") && !keys(r"\*", "a") && !keys("[^a]", "a"));
        let like = |pattern, text| Glob::like(pattern).unwrap().matches(text);
        assert!(like("A_a%", "Ada L") && like(r"5\%", "5%") && like("[*]", "[*]"));
        assert!(!like("a%", "Ada") && !like(r"5\%", "55"));
        assert_eq!(Glob::of_keys(r"us\*er:?x*").unwrap().prefix(), "us*er:");
        assert!(!keys(&("*a".repeat(100) + "b"), &"a".repeat(1000)));
    }
}
