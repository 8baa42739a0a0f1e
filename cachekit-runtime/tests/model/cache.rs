//! Two functions on one budget, wired as the engine wires them.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use shuttle::future::block_on;

use crate::{
    clock::Clock,
    life::{Freshness, Term},
    local::{
        ageing::Ageing,
        budget::Budget,
        flight::{Approach, End, Flights, Lead, Role, Waiter, waits::Blocking},
        interned::Pins,
        key::KeyRef,
        table::{Newcomer, Table},
    },
    settings::Eviction,
    sync::{AtomicU64, Mutex},
    ticket::{Standing, Ticket, Tickets},
};

/// A result: its key, and the version of the source that it was made from.
pub(crate) type Value = (u8, u64);

/// Which way a miss takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    /// With the function's ticket.
    Plain,
    /// With a ticket for the key, under a tag's.
    Engine,
}

pub(crate) struct Cache {
    pub(crate) budget: Budget,
    pub(crate) tickets: Arc<Tickets>,
    /// Even keys are in the first, and odd ones in the second, which has a capacity of one.
    pub(crate) tables: [Arc<Table<Value>>; 2],
    pub(crate) flights: Flights<Value>,
    pub(crate) source: AtomicU64,
    pub(crate) runs: AtomicU64,
    key_lock: Mutex<()>,
}

impl Cache {
    pub(crate) fn new(max_entries: usize, eviction: Eviction) -> Self {
        let budget = Budget::new(1 << 20, Some(max_entries), eviction);
        let tickets = Arc::new(Tickets::new());
        let table = |capacity| {
            Table::new(&budget, capacity, Ageing::new(Clock, None, tickets.clone()), |_| None)
        };
        Self {
            tables: [None, Some(1)].map(table),
            budget,
            tickets,
            flights: Flights::new(),
            source: AtomicU64::new(0),
            runs: AtomicU64::new(0),
            key_lock: Mutex::default(),
        }
    }

    fn table(&self, key: u8) -> &Table<Value> {
        &self.tables[usize::from(key % 2)]
    }

    pub(crate) fn hit(&self, key: u8) -> Option<Value> {
        self.table(key).hit(KeyRef::of(&[key])).map(|lent| *lent.value())
    }

    fn ticket(&self, key: u8, way: Way) -> Ticket {
        let function = self.tickets.take("function", &[]);
        match way {
            Way::Plain => function,
            Way::Engine => {
                let parents = [function, self.tickets.take("tag", &[])];
                self.tickets.take_id(self.tickets.id(key), &parents)
            }
        }
    }

    pub(crate) fn join(&self, key: u8, way: Way, approach: Approach) -> Role<Value> {
        self.flights.join(KeyRef::of(&[key]), approach, || self.ticket(key, way))
    }

    /// `inside` runs in the body.
    pub(crate) fn call(&self, key: u8, mut way: Way, inside: impl Fn()) -> Value {
        let body = || {
            self.runs.fetch_add(1, SeqCst);
            let version = self.source.load(SeqCst);
            inside();
            (key, version)
        };
        if let Some(value) = self.hit(key) {
            return value;
        }
        let (_blocking, mut approach) = (Blocking::begin(), Approach::Share);
        loop {
            match self.join(key, way, approach) {
                Role::Leader(lead) => return self.lead(lead, key, way, body),
                Role::Waiter(waiter) => match follow(&waiter) {
                    Some(End::Value(value)) => return value,
                    Some(_) => way = Way::Engine,
                    None => (way, approach) = (Way::Engine, Approach::TakeOver),
                },
                Role::Reentered => return body(),
            }
        }
    }

    fn lead(&self, lead: Lead<Value>, key: u8, way: Way, body: impl Fn() -> Value) -> Value {
        if way == Way::Engine {
            drop(self.key_lock.lock());
        }
        if let Some(value) = self.hit(key) {
            if way == Way::Engine {
                lead.finish(|| End::Value(value));
            }
            return value;
        }
        let value = lead.inside(body);
        match way {
            Way::Plain => self.store(value, lead.ticket(), Some(&|| !lead.is_revoked())),
            Way::Engine => {
                let _one_step = self.key_lock.lock();
                self.store(value, lead.ticket(), None);
            }
        }
        lead.finish(|| End::Value(value));
        value
    }

    fn store(&self, value: Value, ticket: &Ticket, guard: Option<&dyn Fn() -> bool>) {
        let term = Term { ttl: Duration::from_secs(60), grace: Duration::ZERO };
        let (key, pins) = ([value.0], &Pins::default());
        let life = Freshness::NONE.life_from(Clock.now(), term);
        let newcomer = Newcomer { key: KeyRef::of(&key), pins, life, ticket, heap: Some(0), guard };
        self.table(value.0).insert(&self.budget, &newcomer, || value);
    }

    /// An invalidation, or with a `version` a `set`.
    pub(crate) fn replace(&self, key: u8, version: Option<u64>) {
        let _one_step = self.key_lock.lock();
        self.tickets.revoke_id(self.tickets.id(key), Standing::Revoked);
        self.flights.revoke(KeyRef::of(&[key]));
        self.table(key).remove(&self.budget, KeyRef::of(&[key]));
        if let Some(version) = version {
            self.store((key, version), &self.ticket(key, Way::Engine), None);
        }
    }
}

/// `None` if the wait is refused.
fn follow(waiter: &Waiter<Value>) -> Option<End<Value>> {
    let mut wait = None;
    loop {
        let (news, more) = waiter.news();
        if news.end.is_some() {
            return news.end;
        }
        wait = Some(wait.or_else(|| waiter.wait())?);
        block_on(more);
    }
}
