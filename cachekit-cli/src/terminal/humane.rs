//! Quantities as people read them.

use std::time::Duration;

use bytesize::ByteSize;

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

pub fn entries(count: u64) -> String {
    if count == 1 { "1 entry".to_owned() } else { format!("{count} entries") }
}

pub fn records(count: u64) -> String {
    if count == 1 { "1 record".to_owned() } else { format!("{count} records") }
}
