//! In-process single flight: one caller leads for a key, and the others wait for its news.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use cachekit_backends::Error;
use event_listener::{Event, EventListener};
use foldhash::fast::RandomState;

use crate::{
    sync::{AtomicUsize, Mutex, thread_number},
    ticket::Ticket,
};

const SHARDS: usize = 8;

type Shard<V> = Mutex<HashMap<Arc<str>, Arc<Flight<V>>, RandomState>>;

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

struct Flight<V> {
    ticket: Ticket,
    /// The thread that is inside the body right now, or 0.
    running_on: AtomicUsize,
    news: Mutex<News<V>>,
    changed: Event,
}

impl<V> Flight<V> {
    fn new(ticket: Ticket) -> Arc<Self> {
        let news = Mutex::new(News { offer: None, end: None });
        Arc::new(Self { ticket, running_on: AtomicUsize::new(0), news, changed: Event::new() })
    }
}

pub(crate) enum Role<V> {
    Leader(Lead<V>),
    Waiter(Waiter<V>),
    /// The caller is inside the leader's body, so waiting would never end.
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

    /// Joins the flight of `key`, or starts one. A flight whose ticket has ended is left behind.
    pub(crate) fn join(&self, key: &Arc<str>, ticket: impl FnOnce() -> Ticket) -> Role<V> {
        let home = &self.shards[self.hasher.hash_one(key) as usize % SHARDS];
        let mut flights = home.lock();
        match flights.get(key) {
            Some(flight) if flight.running_on.load(Relaxed) == thread_number() => Role::Reentered,
            Some(flight) if flight.ticket.is_live() => Role::Waiter(Waiter(flight.clone())),
            _ => {
                let flight = Flight::new(ticket());
                flights.insert(key.clone(), flight.clone());
                Role::Leader(Lead { flight, listing: Some((home.clone(), key.clone())) })
            }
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
    listing: Option<(Arc<Shard<V>>, Arc<str>)>,
}

impl<V> Lead<V> {
    /// A flight that nobody can join, for a caller that has given up on sharing.
    pub(crate) fn alone(ticket: Ticket) -> Self {
        Self { flight: Flight::new(ticket), listing: None }
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.listing.is_none()
    }

    pub(crate) fn ticket(&self) -> &Ticket {
        &self.flight.ticket
    }

    /// The waiter's side of this flight.
    pub(crate) fn watch(&self) -> Waiter<V> {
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
    pub(crate) fn enter(&self) -> impl Sized {
        struct Leave<'a>(&'a AtomicUsize);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.store(0, Relaxed);
            }
        }
        self.flight.running_on.store(thread_number(), Relaxed);
        Leave(&self.flight.running_on)
    }

    pub(crate) fn inside<T>(&self, body: impl FnOnce() -> T) -> T {
        let _inside = self.enter();
        body()
    }

    /// Ends the flight. `end` is only called if somebody waits.
    pub(crate) fn finish(mut self, end: impl FnOnce() -> End<V>) {
        self.land(end);
    }

    fn land(&mut self, end: impl FnOnce() -> End<V>) {
        if let Some((home, key)) = self.listing.take() {
            let mut flights = home.lock();
            if flights.get(&key).is_some_and(|listed| Arc::ptr_eq(listed, &self.flight)) {
                flights.remove(&key);
            }
        }
        // Unlisted, the flight can gain no waiter.
        if Arc::strong_count(&self.flight) > 1 && self.flight.news.lock().end.is_none() {
            let end = end();
            self.flight.news.lock().end = Some(end);
            self.flight.changed.notify(usize::MAX);
        }
    }
}

impl<V> Drop for Lead<V> {
    fn drop(&mut self) {
        self.land(|| End::Abandoned);
    }
}

pub(crate) struct Waiter<V>(Arc<Flight<V>>);

impl<V: Clone> Waiter<V> {
    /// The news so far, and a future that is ready once there is more.
    pub(crate) fn news(&self) -> (News<V>, EventListener) {
        let more = self.0.changed.listen();
        (self.0.news.lock().clone(), more)
    }
}
