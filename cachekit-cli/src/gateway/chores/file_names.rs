//! Namespaces and times in the names of files.

use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use xxhash_rust::xxh3::xxh3_64;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
const LONGEST: usize = 120;

/// It names no other folder, and differs from any other namespace's even where letter case does not count.
pub fn of_namespace(namespace: &str) -> String {
    let escaped = utf8_percent_encode(namespace, ESCAPED).to_string();
    let is_plain =
        !namespace.starts_with('-') && !namespace.contains(|it: char| it.is_ascii_uppercase());
    if is_plain && (1..=LONGEST).contains(&escaped.len()) {
        return escaped;
    }
    let start = escaped[..escaped.len().min(LONGEST)].trim_start_matches('-');
    format!("{start}+{:016x}", xxh3_64(namespace.as_bytes()))
}

/// What comes before the first dot, with its escapes undone.
pub fn namespace_in(file_name: &str) -> String {
    percent_decode_str(file_name.split('.').next().unwrap_or_default()).decode_utf8_lossy().into()
}

/// In UTC, and in the order of time. Not every system allows a colon.
pub fn of_time(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string().replace(':', "_")
}

pub fn time_in(name: &str) -> Option<SystemTime> {
    humantime::parse_rfc3339(&name.replace('_', ":")).ok().filter(|&time| of_time(time) == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_namespace_is_one_plain_name_of_its_own() {
        assert_eq!(of_namespace("../a b\0"), "%2E%2E%2Fa%20b%00");
        assert_eq!(namespace_in("%2E%2E%2Fa%20b%00.monday.csv"), "../a b\0");
        let long = "é".repeat(500);
        let names = ["users", "Users", "", "-rf", &long, &(long.clone() + "x")].map(of_namespace);
        let distinct: std::collections::HashSet<_> =
            names.iter().map(|it| it.to_lowercase()).collect();
        assert_eq!(distinct.len(), names.len());
        assert!(names.iter().all(|it| (1..200).contains(&it.len()) && !it.starts_with('-')));
    }
}
