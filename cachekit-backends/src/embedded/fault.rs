//! An error that does not name its file yet.

use std::{
    error, fmt, io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
};

use crate::{Error, ErrorKind};

pub(crate) type Outcome<T = ()> = Result<T, Fault>;

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub kind: ErrorKind,
    detail: String,
    cause: Option<Arc<dyn error::Error + Send + Sync>>,
}

impl Fault {
    pub fn new(kind: ErrorKind, detail: impl fmt::Display) -> Self {
        Self { kind, detail: detail.to_string(), cause: None }
    }

    pub fn caused(kind: ErrorKind, cause: impl error::Error + Send + Sync + 'static) -> Self {
        Self { kind, detail: cause.to_string(), cause: Some(Arc::new(cause)) }
    }

    pub fn corrupt(detail: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Corrupt, detail)
    }

    pub fn foreign() -> Self {
        Self::corrupt("it holds another program's data")
    }

    pub fn stopped() -> Self {
        Self::new(ErrorKind::Unavailable, "its thread has stopped")
    }

    pub fn at(&self, path: &Path) -> Error {
        let state = match self.kind {
            ErrorKind::Locked => "is locked",
            ErrorKind::Full => "is full",
            ErrorKind::Corrupt => "is corrupt, or is not a cachekit store",
            ErrorKind::NewerVersion => "is of a newer version",
            ErrorKind::Overloaded => "is overloaded",
            ErrorKind::Config => "cannot be opened",
            _ => "failed",
        };
        let message = format!("the store {} {state}: {}", path.display(), self.detail);
        Error::new(self.kind, message).with_shared_source(self.cause.clone())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        let kind = match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => ErrorKind::Full,
            InvalidData | UnexpectedEof => ErrorKind::Corrupt,
            PermissionDenied | ReadOnlyFilesystem => ErrorKind::Forbidden,
            _ => ErrorKind::Unavailable,
        };
        Self::caused(kind, error)
    }
}

/// A storage library may panic on a page that makes no sense.
pub(crate) fn contain<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Fault::corrupt("its contents made the storage library panic")))
}
