//! In-process single flight: one caller leads for a key, and the others wait for its news.
//!
//! A caller for whom waiting might never end leads a second flight for the key instead.

mod pool;
pub(crate) mod waits;

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

use cachekit_backends::Error;
use crossbeam_utils::CachePadded;
use event_listener::{Event, EventListener};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use self::waits::{Awaited, Inside, Leader, Wait};
use super::key::{Key, KeyRef, widen};
use crate::{
    sync::{AtomicBool, Mutex},
    ticket::Ticket,
};

const SHARDS: usize = 8;

type Shard<V> = CachePadded<Mutex<HashTable<Arc<Flight<V>>>>>;

/// How a flight ended.
#[derive(Clone)]
pub(crate) enum End<V> {
    Value(V),
    /// The body gave an `Err`, or a result that is not stored.
    Failed,
    /// L2 failed, and the function does not run its body then.
    Fault(Error),
    /// The leader panicked, was cancelled, or had to start again.
    Abandoned,
}

#[derive(Clone)]
pub(crate) struct News<V> {
    /// An ageing value that the leader found, which a waiter may prefer to waiting.
    pub(crate) offer: Option<V>,
    pub(crate) end: Option<End<V>>,
}

/// How a caller comes to a flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Approach {
    /// It joins the newest flight of the key, or else leads one.
    Share,
    /// It leads, beside a flight that it must not wait for. Later callers join it.
    TakeOver,
    /// It leads, and nobody joins it.
    Alone,
}

struct Flight<V> {
    key: Key,
    hash: u32,
    /// Among the flights of one key, the newest has the highest.
    rank: u32,
    approach: Approach,
    ticket: Ticket,
    /// Set by an invalidation of its key, which a ticket of the whole function does not show.
    is_revoked: AtomicBool,
    leader: Leader,
    news: Mutex<News<V>>,
    changed: Event,
}

impl<V> Flight<V> {
    fn is_live(&self) -> bool {
        !self.is_revoked.load(SeqCst) && self.ticket.is_live()
    }
}

impl<V: Send> Awaited for Flight<V> {
    fn leader(&self) -> &Leader {
        &self.leader
    }

    fn wake_waiters(&self) {
        self.changed.notify(usize::MAX);
    }
}

pub(crate) enum Role<V> {
    Leader(Lead<V>),
    Waiter(Waiter<V>),
    /// The caller is inside the body of a flight of this key.
    Reentered,
}

/// The flights of one function. It holds one entry for each leader, and no more.
pub(crate) struct Flights<V> {
    shards: [Arc<Shard<V>>; SHARDS],
    hasher: RandomState,
}

impl<V> Flights<V> {
    pub(crate) fn new() -> Self {
        Self { shards: std::array::from_fn(|_| Arc::default()), hasher: RandomState::default() }
    }

    fn locate(&self, key: KeyRef<'_>) -> (u32, &Arc<Shard<V>>) {
        let hash = key.hash_by(&self.hasher);
        // The hash table uses the low bits and the top seven.
        (hash, &self.shards[(hash >> 20) as usize % SHARDS])
    }

    /// Joins or starts a flight of `key`. One that has been invalidated is left behind.
    pub(crate) fn join(
        &self,
        key: KeyRef<'_>,
        approach: Approach,
        ticket: impl FnOnce() -> Ticket,
    ) -> Role<V> {
        let (hash, home) = self.locate(key);
        let mut flights = home.lock();
        let mut newest: Option<&Arc<Flight<V>>> = None;
        for flight in flights.iter_hash(widen(hash)).filter(|flight| flight.key.is(key)) {
            if flight.leader.is_running_here() {
                return Role::Reentered;
            }
            if flight.approach != Approach::Alone
                && flight.is_live()
                && newest.is_none_or(|newest| newest.rank < flight.rank)
            {
                newest = Some(flight);
            }
        }
        if let Some(flight) = newest.filter(|_| approach == Approach::Share) {
            return Role::Waiter(Waiter(flight.clone()));
        }
        let flight = Arc::new(Flight {
            key: key.to_key(),
            hash,
            rank: newest.map_or(0, |newest| newest.rank.saturating_add(1)),
            // With nobody left to take over from, it is an ordinary flight.
            approach: match (approach, newest) {
                (Approach::TakeOver, None) => Approach::Share,
                _ => approach,
            },
            ticket: ticket(),
            is_revoked: AtomicBool::new(false),
            leader: Leader::here(),
            news: Mutex::new(News { offer: None, end: None }),
            changed: Event::new(),
        });
        flights.insert_unique(widen(hash), flight.clone(), |flight| widen(flight.hash));
        Role::Leader(Lead { flight, home: Some(home.clone()) })
    }

    /// Keeps later callers from joining the flights of `key`, and those from storing.
    pub(crate) fn revoke(&self, key: KeyRef<'_>) {
        let (hash, home) = self.locate(key);
        for flight in home.lock().iter_hash(widen(hash)).filter(|flight| flight.key.is(key)) {
            flight.is_revoked.store(true, SeqCst);
        }
    }

    #[cfg(test)]
    #[allow(dead_code, reason = "the model test uses it")]
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }
}

/// The leader's side. Dropping it hands the key to a waiter.
pub(crate) struct Lead<V> {
    flight: Arc<Flight<V>>,
    /// `None` once the flight has ended.
    home: Option<Arc<Shard<V>>>,
}

impl<V> Lead<V> {
    pub(crate) fn approach(&self) -> Approach {
        self.flight.approach
    }

    pub(crate) fn key(&self) -> KeyRef<'_> {
        self.flight.key.borrow()
    }

    pub(crate) fn ticket(&self) -> &Ticket {
        &self.flight.ticket
    }

    /// Whether [`Flights::revoke`] has been called for its key.
    pub(crate) fn is_revoked(&self) -> bool {
        self.flight.is_revoked.load(SeqCst)
    }

    /// Leaves the flight to a background thread, and gives the waiter's side of it.
    pub(crate) fn detach(&self) -> Waiter<V> {
        self.flight.leader.detach();
        Waiter(self.flight.clone())
    }

    pub(crate) fn offer(&self, value: V) {
        let _replaced = self.flight.news.lock().offer.replace(value);
        self.flight.changed.notify(usize::MAX);
    }

    pub(crate) fn offered(&self) -> Option<V>
    where
        V: Clone,
    {
        self.flight.news.lock().offer.clone()
    }

    /// Marks this thread as inside the body until the result is dropped.
    pub(crate) fn enter(&self) -> Inside<'_> {
        self.flight.leader.enter()
    }

    pub(crate) fn inside<T>(&self, body: impl FnOnce() -> T) -> T {
        let _inside = self.enter();
        body()
    }

    /// Ends the flight. `end` is only called if somebody waits.
    pub(crate) fn finish(mut self, end: impl FnOnce() -> End<V>) {
        self.land(|_| end());
    }

    /// As [`finish`](Self::finish), for an `end` that needs the ticket.
    pub(crate) fn finish_with(mut self, end: impl FnOnce(&Ticket) -> End<V>) {
        self.land(end);
    }

    fn land(&mut self, end: impl FnOnce(&Ticket) -> End<V>) {
        if let Some(home) = self.home.take() {
            let mut flights = home.lock();
            let is_own = |listed: &Arc<Flight<V>>| Arc::ptr_eq(listed, &self.flight);
            if let Ok(listed) = flights.find_entry(widen(self.flight.hash), is_own) {
                listed.remove();
            }
        }
        // Unlisted, the flight can gain no waiter.
        if Arc::strong_count(&self.flight) > 1 && self.flight.news.lock().end.is_none() {
            let end = end(&self.flight.ticket);
            self.flight.leader.has_ended.store(true, Relaxed);
            self.flight.news.lock().end = Some(end);
            self.flight.changed.notify(usize::MAX);
        }
    }
}

impl<V> Drop for Lead<V> {
    fn drop(&mut self) {
        self.land(|_| End::Abandoned);
    }
}

pub(crate) struct Waiter<V>(Arc<Flight<V>>);

impl<V: Clone + Send + 'static> Waiter<V> {
    /// The news so far, and a future that is ready once there is more.
    pub(crate) fn news(&self) -> (News<V>, EventListener) {
        let more = self.0.changed.listen();
        (self.0.news.lock().clone(), more)
    }

    /// Records that this caller waits. `None` if the leader may be waiting for this caller.
    pub(crate) fn wait(&self) -> Option<Wait> {
        Wait::begin(self.0.clone())
    }
}
