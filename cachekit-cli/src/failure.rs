//! Why a command stopped, and the exit code that says so.

use std::{
    env,
    error::Error as _,
    fmt,
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use cachekit::ErrorKind;

use crate::text::escape;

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
    /// Of the library's error, if it comes from one.
    pub kind: Option<ErrorKind>,
}

impl Failure {
    pub fn new(exit: Exit, message: impl fmt::Display) -> Self {
        Self { exit, message: message.to_string(), kind: None }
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
        Self { message: format!("{place}: {self}"), ..self }
    }

    /// Adds what has been changed so far, or what to do next.
    pub fn and(self, more: impl fmt::Display) -> Self {
        Self { message: format!("{}. {more}", self.message.trim_end_matches('.')), ..self }
    }

    /// Whether a store failed in a way that time can mend.
    pub fn may_pass(&self) -> bool {
        self.exit == Exit::Cache
            && !matches!(self.kind, Some(ErrorKind::Corrupt | ErrorKind::NewerVersion))
    }

    pub fn report(self) -> ExitCode {
        if self.exit != Exit::ClosedPipe {
            let message = without_secrets(self.message, self.exit == Exit::Usage);
            let _nobody_to_tell = writeln!(io::stderr(), "error: {}", escape(&message));
        }
        ExitCode::from(self.exit as u8)
    }
}

/// A message can quote an argument, and a URL or a key can be given in the wrong place.
pub fn without_secrets(message: String, hide_keys: bool) -> String {
    let is_secret = |text: &&str| {
        text.contains("://") && (text.contains('@') || text.contains("password"))
            || hide_keys && text.len() == 64 && text.bytes().all(|it| it.is_ascii_hexdigit())
    };
    env::args_os().fold(message, |message, argument| {
        let argument = argument.to_string_lossy();
        let value = argument.strip_prefix('-').and_then(|it| it.split_once('=')).map(|it| it.1);
        match Some(value.unwrap_or(&argument)).filter(is_secret) {
            Some(secret) => message.replace(secret, "<hidden>"),
            None => message,
        }
    })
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
        // The library says that it will try again, which a process about to end will not.
        let kind = Some(error.kind());
        let failure = match error.source().and_then(|cause| cause.downcast_ref::<cachekit::Error>())
        {
            Some(cause) if error.kind() != ErrorKind::NotAnnounced => Self::new(exit, cause),
            _ => Self::new(exit, error),
        };
        Self { kind, ..failure }
    }
}
