//! Wakes the callers that wait for another holder's lease.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use event_listener::{Event, EventListener};
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::names::Name;

#[derive(Default)]
struct Signal {
    ended: Event,
    failures: AtomicU32,
}

/// Holds an entry for each key that is being watched, and no others.
#[derive(Default)]
pub(crate) struct Wakeups(Mutex<HashMap<Name, (Arc<Signal>, usize), RandomState>>);

impl Wakeups {
    pub(crate) fn watch<'a>(&'a self, key: &'a Name) -> Watch<'a> {
        let mut signals = self.0.lock();
        let (signal, watchers) = signals.entry(key.clone()).or_default();
        *watchers += 1;
        Watch {
            home: self,
            key,
            failures_before: signal.failures.load(SeqCst),
            signal: signal.clone(),
        }
    }

    /// The lease on `key` has ended, `failed` if its holder had nothing to store.
    pub(crate) fn wake(&self, key: &str, failed: bool) {
        let signal = self.0.lock().get(key).map(|(signal, _)| signal.clone());
        if let Some(signal) = signal {
            signal.failures.fetch_add(failed.into(), SeqCst);
            signal.ended.notify(usize::MAX);
        }
    }
}

pub(crate) struct Watch<'a> {
    home: &'a Wakeups,
    key: &'a str,
    signal: Arc<Signal>,
    failures_before: u32,
}

impl Watch<'_> {
    /// Ready once a lease on the key ends after this call.
    pub(crate) fn next_end(&self) -> EventListener {
        self.signal.ended.listen()
    }

    /// How many holders have failed during this watch.
    pub(crate) fn failures(&self) -> u32 {
        self.signal.failures.load(SeqCst).wrapping_sub(self.failures_before)
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let mut signals = self.home.0.lock();
        match signals.get_mut(self.key) {
            Some((_, watchers)) if *watchers > 1 => *watchers -= 1,
            _ => drop(signals.remove(self.key)),
        }
    }
}
