//! What a backend and its capabilities answer with.

use std::{pin::Pin, time::Duration};

use crate::Error;

/// What a backend's methods return.
pub type Reply<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;

/// A value as a backend holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    /// The bytes, exactly as they were set.
    pub bytes: Vec<u8>,
    /// The time until it expires, never overstated. `None` if it does not expire.
    pub remaining: Option<Duration>,
}
