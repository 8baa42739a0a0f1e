//! The one error type.

use std::{borrow::Cow, error, fmt, io, sync::Arc};

/// What went wrong, for a program to match on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is wrong or missing. The message names it.
    Config,
    /// No cache has this name.
    NotRegistered,
    /// A cache has this name already.
    AlreadyRegistered,
    /// A key, tag or value is past a limit. The message names the limit.
    Limit,
    /// A key cannot be serialized, or the format cannot carry a value unchanged.
    Encoding,
    /// Stored bytes are damaged or were written by something else.
    Corrupt,
    /// The backend cannot be reached or cannot serve: refused, reset, loading, a wrong password.
    Unavailable,
    /// The backend did not answer in time.
    Timeout,
    /// The backend asks for a retry shortly, as a Cluster does while it moves a slot.
    Busy,
    /// The backend is up but turned this operation down, as it does when out of memory.
    Rejected,
    /// The backend's access rules do not allow this operation.
    Forbidden,
    /// The operation was not tried, because the circuit breaker is open.
    BreakerOpen,
    /// The operation was not tried, because too many are in flight.
    Overloaded,
    /// Another process holds a lock on the store.
    Locked,
    /// The store has no room left.
    Full,
    /// A later release wrote the store, in a format that this one does not know.
    NewerVersion,
    /// The write is safe in the source of truth, so do not repeat it. Other processes may serve the
    /// old value until its invalidation has been replayed.
    NotAnnounced,
    /// The cache has been shut down, and takes no more writes.
    ShutDown,
}

/// An error of a cache or its backend.
///
/// Its message is complete, and never holds a password, an argument or a value.
/// [`source`](error::Error::source) gives the error behind it, such as an [`io::Error`], unless that
/// could quote what a server was sent.
///
/// ```
/// # use cachekit_backends as cachekit;
/// use std::{error::Error as _, io};
///
/// use cachekit::{Error, ErrorKind};
///
/// let cause = io::Error::from(io::ErrorKind::ConnectionRefused);
/// let error = Error::new(ErrorKind::Unavailable, "the store refused to connect").with_source(cause);
/// assert_eq!(error.kind(), ErrorKind::Unavailable);
/// assert!(error.source().unwrap().is::<io::Error>());
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Cow<'static, str>,
    source: Option<Arc<dyn error::Error + Send + Sync>>,
}

impl Error {
    /// An error of `kind`. The message should name the cause in full: logs show nothing else.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, message: message.into(), source: None }
    }

    /// A [`ErrorKind::Config`] error about `setting`.
    pub fn config(setting: &str, problem: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, format!("{setting}: {problem}"))
    }

    /// Adds the underlying error, which [`source`](error::Error::source) then returns.
    #[must_use]
    pub fn with_source(mut self, source: impl error::Error + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    #[cfg(any(feature = "redb", feature = "sqlite"))]
    pub(crate) fn with_shared_source(
        self,
        source: Option<Arc<dyn error::Error + Send + Sync>>,
    ) -> Self {
        Self { source, ..self }
    }

    /// An error of `kind` that says `what` failed, quotes `cause`, and keeps it as the source.
    #[doc(hidden)]
    pub fn caused(
        kind: ErrorKind,
        what: impl fmt::Display,
        cause: impl error::Error + Send + Sync + 'static,
    ) -> Self {
        Self::new(kind, format!("{what}: {cause}")).with_source(cause)
    }

    /// The same kind and source, with `what` ahead of the message.
    #[doc(hidden)]
    #[must_use]
    pub fn context(self, what: impl fmt::Display) -> Self {
        Self { message: format!("{what}: {}", self.message).into(), ..self }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// So that `on_error = "closed"` and `?` work in functions that return `io::Result`.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl error::Error for Error {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}
