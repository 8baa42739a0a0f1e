//! Quantities as people read them.

use std::time::Duration;

use bytesize::ByteSize;
use cachekit::Ttl;

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// `None` is for ever.
pub fn ttl(ttl: Option<Duration>) -> String {
    const DAY: u64 = 24 * 60 * 60;
    match ttl.map(|ttl| (ttl.as_secs(), ttl.subsec_millis())) {
        None => "forever".to_owned(),
        Some((0, millis)) => format!("{millis}ms"),
        Some((seconds @ DAY.., _)) => format!("{}d {}h", seconds / DAY, seconds % DAY / 3600),
        Some((seconds, _)) => humantime::format_duration(Duration::from_secs(seconds)).to_string(),
    }
}

/// That of an entry just stored, which has already lost a moment of what it was `given`.
pub fn new_ttl(given: Option<Ttl>, left: Option<Duration>) -> String {
    const MOMENT: Duration = Duration::from_secs(60);
    ttl(left.map(|left| match given {
        Some(Ttl::For(given)) if given.abs_diff(left) < MOMENT => given,
        _ if left.as_secs() > 0 && left.subsec_nanos() > 0 => {
            Duration::from_secs(left.as_secs().saturating_add(1))
        }
        _ => left,
    }))
}

pub fn entries(count: u64) -> String {
    if count == 1 { "1 entry".to_owned() } else { format!("{count} entries") }
}

pub fn records(count: u64) -> String {
    if count == 1 { "1 record".to_owned() } else { format!("{count} records") }
}
