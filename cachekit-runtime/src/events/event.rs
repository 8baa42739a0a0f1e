//! One thing that happened.

use std::{sync::Arc, time::SystemTime};

use cachekit_backends::ErrorKind;

use crate::{codec::item::Encoding, stats::breaker::BreakerState};

/// What an [`Event`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A value was stored under a key for which this process knew of none.
    Inserted,
    /// A value was stored in place of one that this process had written or read.
    Updated,
    /// A key was deleted or invalidated, whether or not it had a value.
    Deleted,
    /// The time ran out for a value that this process had written or copied.
    Expired,
    /// Many entries were invalidated at once. [`Event::scope`] says which.
    Cleared,
    /// An operation on L2 or on the source of truth failed.
    Fault,
    /// A circuit breaker opened or closed.
    Breaker,
    /// A read was answered by the cache. Only on request.
    Hit,
    /// A read was not. Only on request.
    Miss,
}

impl Kind {
    pub(crate) const ALL: [Self; 9] = [
        Self::Inserted,
        Self::Updated,
        Self::Deleted,
        Self::Expired,
        Self::Cleared,
        Self::Fault,
        Self::Breaker,
        Self::Hit,
        Self::Miss,
    ];

    /// Its name in JSON, in a routing key and in a configuration file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Inserted => "inserted",
            Self::Updated => "updated",
            Self::Deleted => "deleted",
            Self::Expired => "expired",
            Self::Cleared => "cleared",
            Self::Fault => "fault",
            Self::Breaker => "breaker",
            Self::Hit => "hit",
            Self::Miss => "miss",
        }
    }

    pub(crate) const fn bit(self) -> u16 {
        1 << self as u16
    }
}

/// What was [`Cleared`](Kind::Cleared).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scope {
    /// The entries of [`Event::function`].
    Function,
    /// Those in [`Event::namespace`].
    Namespace,
    /// Those with [`Event::tag`].
    Tag,
    /// All of them.
    Cache,
}

/// A stored value, for a route that asks for [`payloads`](super::Route::payloads).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// Its format.
    pub encoding: Encoding,
    /// Its length in bytes.
    pub size: usize,
    /// `None` if it is larger than the route allows.
    pub bytes: Option<Arc<[u8]>>,
}

/// The cause of a [`Kind::Fault`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// What went wrong.
    pub kind: ErrorKind,
    /// `None` if the cache has a master key: a server's refusal can quote the name of a tag.
    pub message: Option<Arc<str>>,
}

/// One thing that happened in this process. Clones share their text and payload.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: Kind,
    /// When it was reported, by the wall clock.
    pub time: SystemTime,
    /// The cache's [`node`](crate::CacheBuilder::node).
    pub node: Arc<str>,
    /// Counts the cache's events, from 1. An event that is delivered twice has the same number.
    pub sequence: u64,
    /// `None` for an event that is not about one namespace.
    pub namespace: Option<Arc<str>>,
    /// The function's name as it appears in its keys. `None` for the typed API.
    pub function: Option<Arc<str>>,
    /// The key as given to the typed API, or the storage key of a function's entry.
    pub key: Option<Arc<str>>,
    /// What was cleared.
    pub scope: Option<Scope>,
    /// The tag that was cleared, unless the cache has a master key.
    pub tag: Option<Arc<str>>,
    /// The cause of a fault.
    pub fault: Option<Fault>,
    /// The new state of a breaker.
    pub breaker: Option<BreakerState>,
    /// The shared tier that the breaker belongs to, from 1.
    pub tier: Option<usize>,
    /// The value that was inserted or updated.
    pub payload: Option<Payload>,
}

impl Event {
    /// About how much memory it holds.
    pub(super) fn weight(&self) -> usize {
        let message = self.fault.as_ref().and_then(|fault| fault.message.as_ref());
        let texts = [&self.namespace, &self.function, &self.key, &self.tag];
        let texts = texts.into_iter().flatten().chain(message).map(|text| text.len());
        let payload = self.payload.as_ref().and_then(|payload| payload.bytes.as_ref());
        size_of::<Self>() + texts.sum::<usize>() + payload.map_or(0, |bytes| bytes.len())
    }
}

/// What an event is about.
#[derive(Clone, Default)]
pub(crate) struct Subject {
    pub(crate) namespace: Option<Arc<str>>,
    pub(crate) function: Option<Arc<str>>,
    pub(crate) key: Option<Arc<str>>,
}
