//! What the checks share: fresh keys, and ways to state an expectation.

use std::{fmt::Debug, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{Backend, Channel, Error, Leases, Scan, Stored, Token};

/// A check that takes longer has hung.
pub(super) const CHECK_TIMEOUT: Duration = Duration::from_secs(120);

/// A lifetime that no check outlasts.
pub(super) const LONG: Duration = Duration::from_secs(3600);

/// A lifetime that a check waits out. None expects to see it running, so a slow machine is no harm.
pub(super) const BRIEF: Duration = Duration::from_millis(30);

pub(super) async fn outlast_brief() {
    sleep(BRIEF * 3).await;
}

pub(super) type Outcome<T = ()> = Result<T, Problem>;

pub(super) struct Problem {
    pub text: String,
    pub error: Option<Error>,
}

impl Problem {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), error: None }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self { text: format!("{:?} error: {error}", error.kind()), error: Some(error) }
    }
}

pub(super) fn require(holds: bool, otherwise: &str) -> Outcome {
    if holds { Ok(()) } else { Err(Problem::new(otherwise)) }
}

pub(super) fn same<T: PartialEq + Debug>(what: &str, actual: T, expected: T) -> Outcome {
    require(actual == expected, &format!("{what} was {actual:?}, not {expected:?}"))
}

/// Whether `remaining` suits a lifetime of `ttl` that began during this check.
pub(super) fn about(what: &str, remaining: Option<Duration>, ttl: Duration) -> Outcome {
    let least = ttl.saturating_sub(CHECK_TIMEOUT * 2);
    let suits = remaining.is_some_and(|remaining| (least..=ttl).contains(&remaining));
    require(suits, &format!("{what} was {remaining:?}, not just under {ttl:?}"))
}

pub(super) fn bytes_of(stored: Option<Stored>) -> Option<Vec<u8>> {
    stored.map(|stored| stored.bytes)
}

pub(super) struct Probe<'a> {
    pub backend: &'a dyn Backend,
    prefix: String,
    keys: Mutex<Vec<String>>,
}

impl<'a> Probe<'a> {
    pub fn new(backend: &'a dyn Backend) -> Self {
        Self {
            backend,
            prefix: format!("conformance:{}:", Token::random()),
            keys: Mutex::default(),
        }
    }

    /// A name that nothing else uses, and that is deleted after the check.
    pub fn key(&self, name: impl std::fmt::Display) -> String {
        let key = format!("{}{name}", self.prefix);
        self.keys.lock().push(key.clone());
        key
    }

    /// Keys that differ in ways that a store might mangle or treat as syntax.
    pub fn odd_keys(&self) -> Vec<String> {
        let long = "k".repeat(900);
        let odd = ["", "a", "A", "a ", "a\0", "a\r\nb", "a*", "a:b", "é", "e\u{301}", "🔑", &long];
        let braced = ["{", "}", "{}", "{a}", "{a}b", "a:lock"];
        odd.into_iter().chain(braced).map(|name| self.key(name)).collect()
    }

    pub fn leases(&self) -> Outcome<&'a dyn Leases> {
        self.backend.leases().ok_or_else(|| Problem::new("leases() came and went"))
    }

    pub fn channel(&self) -> Outcome<&'a dyn Channel> {
        self.backend.channel().ok_or_else(|| Problem::new("channel() came and went"))
    }

    pub fn scanner(&self) -> Outcome<&'a dyn Scan> {
        self.backend.scanner().ok_or_else(|| Problem::new("scanner() came and went"))
    }

    pub async fn remaining(&self, key: &str) -> Outcome<Option<Duration>> {
        let stored = self.backend.get(key).await?;
        Ok(stored.ok_or_else(|| Problem::new("a key that was written is absent"))?.remaining)
    }

    pub async fn expect(&self, what: &str, key: &str, value: Option<&[u8]>) -> Outcome {
        same(what, bytes_of(self.backend.get(key).await?).as_deref(), value)
    }

    pub async fn clean_up(&self) -> Outcome {
        let keys = std::mem::take(&mut *self.keys.lock());
        for key in keys {
            self.backend.delete(&key).await?;
        }
        Ok(())
    }
}
