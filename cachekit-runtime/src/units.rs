//! Durations and sizes as people write them.

use std::time::Duration;

use bytesize::ByteSize;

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
        let size = self.trim().parse::<ByteSize>();
        size.map(|size| size.as_u64()).map_err(|_| {
            format!("{} is not a size; write one like \"64MiB\" or \"1GB\"", quoted(self))
        })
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
