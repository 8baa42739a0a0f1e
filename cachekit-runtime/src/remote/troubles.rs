//! What is wrong with a backend: kept for `health`, and logged without flooding.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use cachekit_backends::{Error, ErrorKind, Throttle};
use parking_lot::Mutex;

use crate::{clock::Clock, stats::meter::Meter};

/// A capability that the backend's access rules can take away.
pub(crate) struct Capability {
    consequence: &'static str,
    is_lost: AtomicBool,
    cause: Mutex<Option<Error>>,
    /// A Cluster whose nodes have different rules loses and regains it all the time.
    losses: Throttle,
}

impl Capability {
    fn new(consequence: &'static str) -> Self {
        Self {
            consequence,
            is_lost: AtomicBool::new(false),
            cause: Mutex::new(None),
            losses: Throttle::default(),
        }
    }

    /// Turns a `Forbidden` into `None`, and logs it once for as long as it lasts.
    pub(crate) fn watch<T>(&self, result: Result<T, Error>) -> Result<Option<T>, Error> {
        match result {
            Err(cause) if cause.kind() == ErrorKind::Forbidden => {
                if !self.is_lost.swap(true, Relaxed) {
                    if let Some(suppressed) = self.losses.pass() {
                        tracing::warn!(target: "cachekit", suppressed, "{}: {cause}", self.consequence);
                    }
                    *self.cause.lock() = Some(cause);
                }
                Ok(None)
            }
            Ok(_) if self.is_lost.load(Relaxed) => {
                self.is_lost.store(false, Relaxed);
                result.map(Some)
            }
            _ => result.map(Some),
        }
    }

    pub(crate) fn loss(&self) -> Option<String> {
        let cause = self.cause.lock().clone().filter(|_| self.is_lost.load(Relaxed))?;
        Some(format!("{}: {cause}", self.consequence))
    }
}

pub(crate) struct Troubles {
    pub(crate) leases: Capability,
    pub(crate) publishing: Capability,
    pub(crate) subscribing: Capability,
    pub(crate) malformed_messages: AtomicU64,
    /// Whether the latest operation failed.
    failing: AtomicBool,
    last: Mutex<Option<Error>>,
    logged: Mutex<HashMap<ErrorKind, Throttle>>,
    openings: Throttle,
    /// Whether the breaker's latest opening was logged.
    opening_logged: AtomicBool,
    clock: Clock,
    meter: Arc<Meter>,
}

impl Troubles {
    pub(crate) fn new(clock: Clock, meter: Arc<Meter>) -> Self {
        Self {
            leases: Capability::new(
                "L2 forbids the scripts behind leases, so processes may compute a key at the same \
                 time, and a slow one may store an old value after another process invalidated it",
            ),
            publishing: Capability::new(
                "L2 forbids pub/sub, so this process's invalidations do not reach the copies in \
                 other processes, which last until their TTL",
            ),
            subscribing: Capability::new(
                "L2 forbids pub/sub, so other processes' invalidations do not reach the copies in \
                 this process, which last until their TTL",
            ),
            malformed_messages: AtomicU64::new(0),
            failing: AtomicBool::new(false),
            last: Mutex::new(None),
            logged: Mutex::default(),
            openings: Throttle::default(),
            opening_logged: AtomicBool::new(false),
            clock,
            meter,
        }
    }

    pub(crate) fn succeeded(&self) {
        if self.failing.load(Relaxed) {
            self.failing.store(false, Relaxed);
        }
    }

    pub(crate) fn failed(&self, fault: &Error) {
        *self.last.lock() = Some(fault.clone());
        self.failing.store(true, Relaxed);
        self.meter.failed(fault.kind());
        let passed = self.clock.may_log(self.logged.lock().entry(fault.kind()).or_default());
        if let Some(suppressed) = passed {
            tracing::warn!(target: "cachekit", suppressed, "L2 fault: {fault}");
        }
    }

    pub(crate) fn breaker_opened(&self) {
        if let Some(suppressed) = self.clock.may_log(&self.openings) {
            self.opening_logged.store(true, Relaxed);
            tracing::warn!(target: "cachekit", suppressed, "the circuit breaker opened: calls now bypass L2");
        }
    }

    pub(crate) fn breaker_closed(&self) {
        if self.opening_logged.swap(false, Relaxed) {
            tracing::info!(target: "cachekit", "the circuit breaker closed: L2 is back");
        }
    }

    /// The fault of the latest operation, if it had one.
    pub(crate) fn current(&self) -> Option<Error> {
        self.last.lock().clone().filter(|_| self.failing.load(Relaxed))
    }
}
