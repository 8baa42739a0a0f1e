//! Parsers for arguments that several commands take.

use std::{path::Path, time::Duration};

use cachekit::Ttl;
use clap::{Args, Command};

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

/// Whole seconds, `500ms` or `1h30m`.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);
    match ttl(text) {
        Ok(Ttl::For(duration)) if duration <= LONGEST => Ok(duration),
        _ => Err(
            "expected whole seconds or a duration such as 1h30m, above zero and within 100 years",
        ),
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

/// Settings that come from elsewhere than the command line. An `Err` is one line.
pub fn from_flags<T: Args>(flags: impl IntoIterator<Item = String>) -> Result<T, String> {
    let matches =
        T::augment_args(Command::new("")).no_binary_name(true).try_get_matches_from(flags);
    matches.and_then(|matches| T::from_arg_matches(&matches)).map_err(|mistake| {
        let message = mistake.to_string();
        let cause = message.split("\n\n").next().unwrap_or_default().trim_start_matches("error:");
        cause.split_whitespace().collect::<Vec<_>>().join(" ")
    })
}
