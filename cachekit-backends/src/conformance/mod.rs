//! Checks that a [`Backend`] keeps the contract of its traits.
//!
//! ```
//! # mod cachekit { pub use cachekit_backends as backend; }
//! use cachekit::backend::{MemoryBackend, conformance};
//!
//! # tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
//! let report = conformance::run(&MemoryBackend::new()).await;
//! assert!(report.passed(), "{report}");
//! # });
//! ```

mod channel;
mod leases;
mod probe;
mod scan;
mod stamps;
mod values;

use std::{any::Any, fmt, panic::AssertUnwindSafe};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::timeout;

use self::probe::{CHECK_TIMEOUT, Outcome, Probe, Problem};
use crate::{Backend, Error};

type Check = (&'static str, for<'a> fn(&'a Probe<'a>) -> BoxFuture<'a, Outcome>);

macro_rules! checks {
    ($($check:ident),* $(,)?) => {
        pub(super) const CHECKS: &[super::Check] =
            &[$((stringify!($check), |probe| Box::pin($check(probe)))),*];
    };
}
use checks;

/// What [`run`] found. `Display` lists every failure.
#[derive(Clone, Debug, Default)]
#[must_use]
#[non_exhaustive]
pub struct Report {
    /// The name of each check that ran.
    pub checked: Vec<&'static str>,
    /// The checks that failed.
    pub failures: Vec<Failure>,
}

/// One failed check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The check's name, which states the rule.
    pub check: &'static str,
    /// What happened instead.
    pub problem: String,
    /// The backend's error, if that is what happened.
    pub error: Option<Error>,
}

impl Report {
    /// Whether no check failed.
    pub fn passed(&self) -> bool {
        self.failures.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} checks failed", self.failures.len(), self.checked.len())?;
        self.failures.iter().try_for_each(|it| write!(f, "\n  {}: {}", it.check, it.problem))
    }
}

/// Runs every check that applies to `backend`: those of a capability only if it has that.
/// An error, a panic or a hang fails one check, and the rest still run.
///
/// It must run in a tokio runtime with timers on. It writes values of up to 4 MiB, under random
/// keys that begin with `conformance:`, and deletes them again. The store may hold other data, but
/// must not evict these.
pub fn run(backend: &dyn Backend) -> impl Future<Output = Report> {
    // A `pub async fn` is compiled with this crate, and the checks are half of it. This way only
    // those who await them compile them.
    run_checks(backend)
}

async fn run_checks(backend: &dyn Backend) -> Report {
    let groups = [
        (values::CHECKS, true),
        (stamps::CHECKS, true),
        (leases::CHECKS, backend.leases().is_some()),
        (channel::CHECKS, backend.channel().is_some()),
        (scan::CHECKS, backend.scanner().is_some()),
    ];
    let mut report = Report::default();
    for &(check, body) in groups.iter().filter(|group| group.1).flat_map(|group| group.0) {
        let probe = Probe::new(backend);
        let outcome = contained(body(&probe)).await;
        let cleaned = contained(probe.clean_up()).await;
        report.checked.push(check);
        if let Err(Problem { text, error }) = outcome.and(cleaned) {
            report.failures.push(Failure { check, problem: text, error });
        }
    }
    report
}

async fn contained(work: impl Future<Output = Outcome>) -> Outcome {
    match AssertUnwindSafe(async { timeout(CHECK_TIMEOUT, work).await }).catch_unwind().await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err(Problem::new(format!("did not finish within {CHECK_TIMEOUT:?}"))),
        Err(panic) => Err(Problem::new(format!("panicked: {}", panic_message(&*panic)))),
    }
}

fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("with no message")
}
