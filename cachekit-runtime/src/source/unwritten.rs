//! The report of a flush that failed.

use std::{error, fmt};

use cachekit_backends::Error;

/// The queued writes that [`flush`](crate::Cache::flush) or [`shutdown`](crate::Cache::shutdown)
/// could not store. They stay queued, and are tried again.
///
/// `?` turns it into an [`Error`].
///
/// ```
/// # use cachekit::{Cache, Writes, testing::TestBackend};
/// let store = TestBackend::new();
/// let cache = Cache::builder().source(store.clone()).writes(Writes::back()).build()?.blocking();
/// cache.namespace("carts").set("ada", &3)?;
/// store.fail();
/// assert!(cache.flush().unwrap_err().keys().eq([("carts", "ada")]));
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone)]
pub struct Unwritten {
    pub(crate) keys: Vec<(String, String)>,
    pub(crate) cause: Error,
}

impl Unwritten {
    /// The namespace and key of each, the oldest first.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.keys.iter().map(|(namespace, key)| (namespace.as_str(), key.as_str()))
    }

    /// Why the latest attempt failed.
    pub fn cause(&self) -> &Error {
        &self.cause
    }
}

impl fmt::Display for Unwritten {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.keys.is_empty() {
            return self.cause.fmt(f);
        }
        write!(
            f,
            "{} queued writes did not reach the source of truth: {}",
            self.keys.len(),
            self.cause
        )
    }
}

/// Counts the keys, so that an `unwrap` does not print them all.
impl fmt::Debug for Unwritten {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unwritten")
            .field("keys", &self.keys.len())
            .field("cause", &self.cause)
            .finish()
    }
}

impl error::Error for Unwritten {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        Some(&self.cause)
    }
}

impl From<Unwritten> for Error {
    fn from(unwritten: Unwritten) -> Self {
        Self::new(unwritten.cause.kind(), unwritten.to_string()).with_source(unwritten)
    }
}
