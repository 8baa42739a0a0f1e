//! Which events a listener gets, and how many may wait for it.

use cachekit_backends::Error;

use super::event::{Event, Kind};
use crate::{limits::checked_namespace, units::IntoSize};

const READS: u16 = Kind::Hit.bit() | Kind::Miss.bit();
pub(super) const WRITES: u16 = Kind::Inserted.bit() | Kind::Updated.bit();
const LARGEST_PAYLOAD: u64 = 1 << 20;

/// Which events go to a [`Receiver`](super::Receiver) or a [`Sink`](super::Sink). A wrong setting is
/// reported where the route is used.
///
/// ```
/// # use cachekit::events::{Kind, Route};
/// let route = Route::all().namespace("users").kinds([Kind::Inserted, Kind::Updated]).payloads("4KiB");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Route {
    pub(super) kinds: u16,
    /// Empty for all.
    namespaces: Vec<String>,
    pub(super) payloads: Option<usize>,
    pub(super) queue_limit: usize,
    pub(super) queue_size: usize,
    /// The first mistake.
    error: Option<Error>,
}

impl Route {
    /// Every kind but hits and misses, in every namespace, with no payloads.
    pub fn all() -> Self {
        Self {
            kinds: mask(Kind::ALL) & !READS,
            namespaces: Vec::new(),
            payloads: None,
            queue_limit: 10_000,
            queue_size: 16 << 20,
            error: None,
        }
    }

    /// Only this namespace, and those of other calls. Events that have no namespace still pass, since
    /// they concern all.
    pub fn namespace(mut self, name: impl Into<String>) -> Self {
        match checked_namespace(name.into()) {
            Ok(name) => self.namespaces.push(name),
            Err(problem) => return self.require(false, "namespace", &problem),
        }
        self
    }

    /// Only these kinds.
    pub fn kinds(self, kinds: impl IntoIterator<Item = Kind>) -> Self {
        let kinds = mask(kinds);
        Self { kinds, ..self }.require(kinds != 0, "kinds", "must name at least one")
    }

    /// Adds the value to inserts and updates, if it is no larger than `limit`, which is 1 MiB at most.
    /// The results of `secure` and `local` functions are never added.
    pub fn payloads(self, limit: impl IntoSize) -> Self {
        self.size("payloads", limit, |route, limit| {
            let within = (1..=LARGEST_PAYLOAD).contains(&(limit as u64));
            let route = Self { payloads: Some(limit), ..route };
            route.require(within, "payloads", "must be between 1 byte and 1 MiB")
        })
    }

    /// How many events may wait before new ones are dropped. 10,000 by default.
    pub fn queue_limit(self, events: usize) -> Self {
        Self { queue_limit: events, ..self }.require(
            events > 0,
            "queue_limit",
            "must be at least 1",
        )
    }

    /// How much memory the waiting events may hold before new ones are dropped. 16 MiB by default.
    pub fn queue_size(self, size: impl IntoSize) -> Self {
        self.size("queue_size", size, |route, queue_size| {
            let route = Self { queue_size, ..route };
            route.require(queue_size >= 1024, "queue_size", "must be at least 1 KiB")
        })
    }

    fn size(self, setting: &str, size: impl IntoSize, set: fn(Self, usize) -> Self) -> Self {
        match size.into_size() {
            Ok(size) => set(self, size.try_into().unwrap_or(usize::MAX)),
            Err(problem) => self.require(false, setting, &problem),
        }
    }

    fn require(mut self, holds: bool, setting: &str, problem: &str) -> Self {
        if !holds {
            self.error.get_or_insert_with(|| Error::config(setting, problem));
        }
        self
    }

    pub(crate) fn wants_reads(&self) -> bool {
        self.kinds & READS != 0
    }

    pub(crate) fn check(self) -> Result<Self, Error> {
        let usable = self.payloads.is_none() || self.kinds & WRITES != 0;
        let route = self.require(usable, "payloads", "only inserts and updates have one");
        route.error.clone().map_or(Ok(route), Err)
    }

    /// `event` as this route's listener may see it, if at all.
    pub(super) fn admit(&self, event: &Event) -> Option<Event> {
        let is_listed = |name: &str| self.namespaces.iter().any(|listed| listed == name);
        let wanted = self.kinds & event.kind.bit() != 0
            && (self.namespaces.is_empty() || event.namespace.as_deref().is_none_or(is_listed));
        let mut event = wanted.then(|| event.clone())?;
        event.payload = event.payload.zip(self.payloads).map(|(mut payload, limit)| {
            payload.bytes.take_if(|bytes| bytes.len() > limit);
            payload
        });
        Some(event)
    }
}

fn mask(kinds: impl IntoIterator<Item = Kind>) -> u16 {
    kinds.into_iter().fold(0, |mask, kind| mask | kind.bit())
}
