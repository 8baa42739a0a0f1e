//! A cache's settings, once the builder has checked them.

pub(crate) mod provenance;

use std::{collections::HashMap, fmt::Debug, time::Duration};

use cachekit_backends::Error;

use self::provenance::Provenance;
use crate::{clock::Clock, codec::format::Format, secure::MasterKey};

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) ttl: Duration,
    pub(crate) memory: usize,
    pub(crate) events: EventSettings,
    pub(crate) retention: Retention,
    pub(crate) max_value_size: usize,
    pub(crate) format: Format,
    pub(crate) key_prefix: String,
    pub(crate) timing: Timing,
    pub(crate) clock: Clock,
    /// The current one first.
    pub(crate) master_keys: Vec<MasterKey>,
    pub(crate) disabled: bool,
    pub(crate) provenance: Provenance,
    pub(crate) namespace_ttls: HashMap<String, Duration>,
    pub(crate) refresh_ahead: Option<f64>,
    pub(crate) local_copies: bool,
    /// Why the cache could not be built from the environment.
    pub(crate) broken: Option<Error>,
    /// Why the environment's Redis URL cannot be used.
    pub(crate) bad_redis_url: Option<Error>,
}

impl Settings {
    pub(crate) fn ttl_of(&self, namespace: &str) -> Duration {
        self.namespace_ttls.get(namespace).copied().unwrap_or(self.ttl)
    }

    /// What `Debug` may show.
    pub(crate) fn shown(&self) -> &dyn Debug {
        if self.provenance.confidential { &"<hidden: partly from the environment>" } else { self }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) timeout: Duration,
    pub(crate) min_timeout: Duration,
    pub(crate) max_in_flight: usize,
    pub(crate) lease: Duration,
    pub(crate) longest_wait: Duration,
    /// The most bytes that an operation waits for without knowing that they are coming.
    pub(crate) largest_answer: usize,
}

/// Which entry leaves this process's memory when that is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// One that is unlikely to be read soon. It adapts between recency and frequency, so that neither
    /// a scan nor a loop pushes out what is in use.
    #[default]
    TinyLfu,
    /// Exactly the one that was read or written longest ago.
    Lru,
    /// Exactly the one that was written longest ago.
    Fifo,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Retention {
    pub(crate) max_entries: Option<usize>,
    pub(crate) eviction: Eviction,
    pub(crate) time_to_idle: Option<Duration>,
}

#[derive(Debug)]
pub(crate) struct EventSettings {
    pub(crate) node: Option<String>,
    /// Whether hits and misses can be reported.
    pub(crate) reads: bool,
    pub(crate) drain: Duration,
}

impl Default for EventSettings {
    fn default() -> Self {
        Self { node: None, reads: false, drain: Duration::from_secs(2) }
    }
}
