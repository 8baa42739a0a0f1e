//! Parsers for arguments that several commands take.

use std::{path::Path, time::Duration};

use cachekit::Ttl;

use crate::{failure::Failure, records::Format};

/// Whole seconds, `90s`, `1h30m` or `forever`.
pub fn ttl(text: &str) -> Result<Ttl, String> {
    let duration = match text.trim() {
        "forever" | "never" => return Ok(Ttl::Never),
        text => text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text)),
    };
    match duration {
        Ok(Duration::ZERO) => Err("a TTL of zero would store nothing".to_owned()),
        Ok(duration) => Ok(Ttl::For(duration)),
        Err(_) => Err("expected whole seconds, a duration such as 1h30m, or forever".to_owned()),
    }
}

/// `--format`, or else what the name of `file` shows.
pub fn format(given: Option<Format>, file: &Path) -> Result<Format, Failure> {
    given.or_else(|| Format::of(file)).ok_or_else(|| {
        let name = file.display();
        Failure::usage(format_args!(
            "the name {name} shows no format: give --format csv, tsv, json or jsonl"
        ))
    })
}
