//! Durations and sizes as people write them.

use std::time::Duration;

/// The prefixes of sizes, from the first power on.
const PREFIXES: &str = "KMGTPE";

mod sealed {
    pub trait Sealed {}

    impl Sealed for std::time::Duration {}
    impl Sealed for u64 {}
    impl Sealed for &str {}
    impl Sealed for String {}
    impl Sealed for &String {}
}

/// A length of time: a [`Duration`], whole seconds, or text such as `"250ms"`, `"1h30m"` or
/// `"forever"`.
///
/// This trait is sealed. Text that is no duration is reported where the setting is used.
///
/// ```
/// # use std::time::Duration;
/// # use cachekit::Cache;
/// let cache = Cache::builder().ttl("1h30m").lease(10).timeout(Duration::from_millis(250)).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
pub trait IntoDuration: sealed::Sealed {
    /// The duration, or what is wrong with it.
    #[doc(hidden)]
    fn into_duration(self) -> Result<Duration, String>;
}

impl IntoDuration for Duration {
    fn into_duration(self) -> Result<Duration, String> {
        Ok(self)
    }
}

impl IntoDuration for u64 {
    fn into_duration(self) -> Result<Duration, String> {
        Ok(Duration::from_secs(self))
    }
}

impl IntoDuration for &str {
    fn into_duration(self) -> Result<Duration, String> {
        match self.trim() {
            "forever" => Ok(Duration::MAX),
            text if text.contains('M') => Err("`M` is ambiguous; write `m` for minutes, or `months`".to_owned()),
            text => text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text)).map_err(|_| {
                format!("{} is not a duration; write one like \"250ms\", \"5m\", \"1h30m\" or \"forever\"", quoted(text))
            }),
        }
    }
}

/// An amount of memory: a number of bytes, or text such as `"64MiB"` or `"1.5 GB"`.
///
/// This trait is sealed. Text that is no size is reported where the setting is used.
///
/// ```
/// let cache = cachekit::Cache::builder().memory("64MiB").max_value_size(1 << 20).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
pub trait IntoSize: sealed::Sealed {
    /// The number of bytes, or what is wrong with it.
    #[doc(hidden)]
    fn into_size(self) -> Result<u64, String>;
}

impl IntoSize for u64 {
    fn into_size(self) -> Result<u64, String> {
        Ok(self)
    }
}

impl IntoSize for &str {
    fn into_size(self) -> Result<u64, String> {
        parse_size(self.trim()).ok_or_else(|| {
            format!("{} is not a size; write one like \"64MiB\" or \"1GB\"", quoted(self))
        })
    }
}

/// A size that is too large saturates.
fn parse_size(text: &str) -> Option<u64> {
    if let Ok(bytes) = text.parse() {
        return Some(bytes);
    }
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let unit = unit.trim_start().to_ascii_uppercase();
    let power = || Some(PREFIXES.find(unit.chars().next()?)? as u32 + 1);
    let factor = match unit.get(1..)? {
        "" if unit == "B" => 1,
        "" | "B" => 1000_u64.pow(power()?),
        "I" | "IB" => 1024_u64.pow(power()?),
        _ => return None,
    };
    match number.parse::<u64>() {
        Ok(whole) => Some(whole.saturating_mul(factor)),
        Err(_) => Some((number.parse::<f64>().ok()? * factor as f64) as u64),
    }
}

/// Such as `512 B` or `1.5 MiB`.
pub(crate) fn format_size(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) as usize {
        0 => format!("{bytes} B"),
        power => {
            let size = bytes as f64 / (1_u64 << (10 * power)) as f64;
            format!("{size:.1} {}iB", &PREFIXES[power - 1..power])
        }
    }
}

macro_rules! through_str {
    ($($text:ty),*) => {$(
        impl IntoDuration for $text {
            fn into_duration(self) -> Result<Duration, String> {
                self.as_str().into_duration()
            }
        }

        impl IntoSize for $text {
            fn into_size(self) -> Result<u64, String> {
                self.as_str().into_size()
            }
        }
    )*};
}

through_str!(String, &String);

/// `text` in quotes, unless it could be a URL or a key that was given to the wrong setting.
fn quoted(text: &str) -> String {
    if text.len() > 24 || text.contains([':', '@']) {
        "the value".to_owned()
    } else {
        format!("{text:?}")
    }
}

#[cfg(test)]
mod tests {
    use bytesize::ByteSize;

    use super::*;

    #[test]
    fn sizes_are_read_as_bytesize_reads_them() {
        let numbers =
            "|0|7|+7|-7|007|1.5|.5|5.|.|1.2.3|1e3|1_0|9007199254740993|99999999999999999999";
        for number in numbers.split('|') {
            for space in ["", " ", "\t\u{a0}"] {
                for prefix in "|k|K|m|M|g|T|p|E|Z|b|i|é|\u{212a}".split('|') {
                    for ending in "|b|B|i|I|ib|iB|IB| B|Bs|é".split('|') {
                        let text = [number, space, prefix, ending].concat();
                        let expected = text.trim().parse().ok().map(|ByteSize(bytes)| bytes);
                        assert_eq!(text.as_str().into_size().ok(), expected, "{text:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn sizes_are_written_as_bytesize_writes_them() {
        for round in (0..53).map(|bits| 1_u64 << bits).chain([u64::MAX / 3]) {
            for bytes in [round - 1, round, round + round / 3] {
                assert_eq!(format_size(bytes), ByteSize(bytes).to_string());
            }
        }
    }
}
