//! The three kinds of line.

use std::{
    borrow::Cow,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

pub const FORMAT: &str = "cachekit-backup";
pub const VERSION: u64 = 1;

/// What the first line has in every version.
#[derive(Deserialize)]
pub struct Signature {
    pub format: String,
    #[serde(default)]
    pub version: serde_json::Value,
}

#[derive(Deserialize, Serialize)]
pub struct Header {
    pub format: String,
    pub version: u64,
    pub namespace: String,
    pub created: u64,
    /// Whether its keys were records in a source of truth.
    pub source: bool,
}

impl Header {
    /// In whole seconds, and zero if this host's clock is behind.
    pub fn age(&self) -> Duration {
        Duration::from_secs(millis(SystemTime::now()).saturating_sub(self.created) / 1000)
    }
}

#[derive(Deserialize, Serialize)]
pub struct Entry<'a> {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub function: Option<Cow<'a, str>>,
    pub key: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    #[serde(borrow)]
    pub data: Cow<'a, str>,
}

#[derive(Deserialize, Serialize)]
pub struct Closing {
    pub count: u64,
    pub checksum: String,
}

/// Of every line ahead of the closing one.
#[derive(Default)]
pub struct Checksum(Xxh3);

impl Checksum {
    /// `line` has no line break, so a file that was given other ones has the same checksum.
    pub fn add(&mut self, line: &[u8]) {
        self.0.update(line);
        self.0.update(b"\n");
    }

    pub fn hex(&self) -> String {
        format!("{:016x}", self.0.digest())
    }
}

/// Times in the file are milliseconds since 1970.
pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
