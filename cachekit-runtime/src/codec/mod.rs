//! Arguments and results as bytes.

mod buffer;
pub(crate) mod canonical;
pub(crate) mod envelope;
pub(crate) mod format;
mod scan;

use cachekit_backends::{Error, ErrorKind};

fn corrupt(problem: &'static str) -> Error {
    Error::new(ErrorKind::Corrupt, problem)
}
