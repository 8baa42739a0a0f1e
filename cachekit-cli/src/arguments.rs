//! Parsers for arguments that several commands take.

use std::time::Duration;

use cachekit::Ttl;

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
