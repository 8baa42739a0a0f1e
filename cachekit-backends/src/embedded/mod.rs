//! The engine of the stores that live in a local file. A format supplies the traits of [`format`];
//! the threads, group commit, expiry and leases are here.

mod backend;
mod edit;
mod engine;
mod fault;
pub(crate) mod format;
mod queue;
mod settings;
mod threads;
mod writer;

pub(crate) use self::{
    backend::forward_to_engine,
    engine::Engine,
    fault::{Fault, Outcome, contain},
    queue::Queue,
    settings::Settings,
    threads::Threads,
};
use crate::ErrorKind;

/// The version of the schema, in every format.
pub(crate) const VERSION: i64 = 1;

/// How many threads read.
pub(crate) const READERS: usize = 2;

/// Accepts the version of the schema that this release writes.
pub(crate) fn check_version(found: i64) -> Outcome {
    let detail = format!("its schema has version {found}, and this release reads {VERSION}");
    match found {
        VERSION => Ok(()),
        ..VERSION => Err(Fault::corrupt(detail)),
        _ => Err(Fault::new(ErrorKind::NewerVersion, detail)),
    }
}
