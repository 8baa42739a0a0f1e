//! Why a command stopped, and the exit code that says so.

use std::{fmt, io, path::Path, process::ExitCode};

use cachekit::ErrorKind;

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// docs/cli.md lists these, and scripts depend on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The reader of standard output has seen enough.
    ClosedPipe = 0,
    /// The answer is no: there is no such key, or a check failed.
    Negative = 1,
    /// The arguments or settings are wrong. clap uses this code too.
    Usage = 2,
    /// The cache cannot be reached, or turned the operation down.
    Cache = 3,
    /// A file or value is broken, ambiguous or past a limit.
    BadInput = 4,
    /// A file cannot be read or written.
    File = 5,
    /// A destructive step was not confirmed.
    Declined = 6,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl fmt::Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    pub fn bad_input(message: impl fmt::Display) -> Self {
        Self::new(Exit::BadInput, message)
    }

    pub fn file(path: &Path, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Exit::ClosedPipe, cause),
            _ => Self::new(Exit::File, cause).at(path.display()),
        }
    }

    /// Puts where it happened, such as a file and line, ahead of the message.
    pub fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.exit, format_args!("{place}: {self}"))
    }

    /// Adds what has been changed so far, or what to do next.
    pub fn and(self, more: impl fmt::Display) -> Self {
        Self::new(self.exit, format_args!("{}. {more}", self.message.trim_end_matches('.')))
    }

    pub fn report(self) -> ExitCode {
        if self.exit != Exit::ClosedPipe {
            crate::terminal::note(format_args!("error: {self}"));
        }
        ExitCode::from(self.exit as u8)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<cachekit::Error> for Failure {
    fn from(error: cachekit::Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::Config => Exit::Usage,
            ErrorKind::Limit | ErrorKind::Encoding => Exit::BadInput,
            _ => Exit::Cache,
        };
        Self::new(exit, error)
    }
}
