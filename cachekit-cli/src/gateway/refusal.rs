//! Why a request was not carried out, in terms that every protocol can express.

use std::fmt;

use cachekit::ErrorKind;

use crate::failure::{Exit, Failure};

pub type Result<T = ()> = std::result::Result<T, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Invalid,
    Unauthenticated,
    Forbidden,
    NotFound,
    WrongMethod,
    TooSlow,
    /// What is stored does not allow it.
    Conflict,
    TooLarge,
    Unsupported,
    TooManyAttempts,
    /// The write is stored, and other processes have yet to hear.
    NotAnnounced,
    Unavailable,
    Full,
    Internal,
}

impl Cause {
    /// Its HTTP status, and the `code` that clients match on.
    pub fn status_and_code(self) -> (u16, &'static str) {
        match self {
            Self::Invalid => (400, "invalid"),
            Self::Unauthenticated => (401, "unauthenticated"),
            Self::Forbidden => (403, "forbidden"),
            Self::NotFound => (404, "not_found"),
            Self::WrongMethod => (405, "wrong_method"),
            Self::TooSlow => (408, "too_slow"),
            Self::Conflict => (409, "conflict"),
            Self::TooLarge => (413, "too_large"),
            Self::Unsupported => (415, "unsupported"),
            Self::TooManyAttempts => (429, "too_many_attempts"),
            Self::Internal => (500, "internal"),
            Self::NotAnnounced => (502, "not_announced"),
            Self::Unavailable => (503, "unavailable"),
            Self::Full => (507, "full"),
        }
    }

    pub fn because(self, message: impl fmt::Display) -> Refusal {
        Refusal { cause: self, message: message.to_string() }
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub cause: Cause,
    pub message: String,
}

pub fn invalid(message: impl fmt::Display) -> Refusal {
    Cause::Invalid.because(message)
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<cachekit::Error> for Refusal {
    fn from(error: cachekit::Error) -> Self {
        let cause = match error.kind() {
            ErrorKind::Config | ErrorKind::Encoding => Cause::Invalid,
            ErrorKind::Limit => Cause::TooLarge,
            ErrorKind::NotAnnounced => Cause::NotAnnounced,
            ErrorKind::Full => Cause::Full,
            ErrorKind::Corrupt | ErrorKind::NewerVersion => Cause::Internal,
            _ => Cause::Unavailable,
        };
        cause.because(error)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let cause = match failure.exit {
            Exit::Usage | Exit::BadInput => Cause::Invalid,
            Exit::Cache if failure.kind == Some(ErrorKind::Full) => Cause::Full,
            Exit::Cache => Cause::Unavailable,
            _ => Cause::Internal,
        };
        cause.because(failure)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let exit = match refusal.cause {
            Cause::NotFound | Cause::Conflict => Exit::Negative,
            Cause::Invalid | Cause::Forbidden | Cause::Unsupported => Exit::Usage,
            Cause::TooLarge | Cause::Internal => Exit::BadInput,
            _ => Exit::Cache,
        };
        Self::new(exit, refusal)
    }
}

/// A temporary file failed.
impl From<std::io::Error> for Refusal {
    fn from(cause: std::io::Error) -> Self {
        Cause::Internal.because(format_args!("the gateway's disk: {cause}"))
    }
}
