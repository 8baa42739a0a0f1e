//! L1: the encoded values of a cache, within a budget of bytes and of entries.

mod queue;
mod tiny_lfu;

use std::{
    any::TypeId,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

use self::{
    queue::{Queue, Room},
    tiny_lfu::TinyLfu,
};
use super::{
    ageing::{Ageing, Fate, IdleAt},
    housekeeper::{self, Pace, Sweep},
};
use crate::{
    clock::Moment,
    codec::format::Format,
    life::Life,
    names::Name,
    settings::{Eviction, Settings},
    stats::occupancy::Account,
    ticket::{TICKET_BYTES, Ticket, Tickets},
};

/// What moka and a [`Record`] need for one entry besides its key and bytes, by measurement.
pub(crate) const ENTRY_BYTES: usize = 600;

pub(crate) struct Record {
    /// A checked payload, or for a `secure` function a sealed envelope.
    pub(crate) bytes: Box<[u8]>,
    pub(crate) format: Format,
    /// Two functions that pin one name may have different results.
    pub(crate) result_type: TypeId,
    /// The memory that the result owns once decoded.
    pub(crate) heap: usize,
    pub(crate) life: Life,
    pub(crate) ticket: Ticket,
    pub(crate) account: Arc<Account>,
}

/// A record in L1. Clones share the time of the last read.
#[derive(Clone)]
struct Held {
    record: Arc<Record>,
    idle_at: Option<Arc<IdleAt>>,
}

impl Held {
    fn fate(&self) -> Fate<'_> {
        let idle_at = self.idle_at.as_deref().map_or(Moment::NEVER, IdleAt::get);
        Fate { life: &self.record.life, idle_at, ticket: &self.record.ticket }
    }

    fn weight(&self, key: &str) -> usize {
        ENTRY_BYTES + TICKET_BYTES + key.len() + self.record.bytes.len()
    }

    /// Called once for each record that L1 has taken, when it goes.
    fn leave(&self, key: &str, evicted: bool) {
        self.record.account.left(self.weight(key));
        if evicted {
            self.record.account.evicted();
        }
    }
}

enum Policy {
    TinyLfu(Box<TinyLfu>),
    Strict { queue: Mutex<Queue>, reads_count: bool },
}

pub(crate) struct L1(Arc<Records>);

struct Records {
    policy: Policy,
    ageing: Ageing,
    /// The weight past which a value is not kept.
    largest: usize,
    account: Arc<Account>,
}

impl L1 {
    pub(crate) fn new(budget: usize, settings: &Settings, tickets: &Arc<Tickets>) -> Self {
        let entries = settings.retention.max_entries.unwrap_or(usize::MAX);
        let room = Room { bytes: budget, entries };
        let strict =
            |reads_count| Policy::Strict { queue: Mutex::new(Queue::new(room)), reads_count };
        let policy = match settings.retention.eviction {
            Eviction::TinyLfu => Policy::TinyLfu(Box::new(TinyLfu::new(room))),
            Eviction::Lru => strict(true),
            Eviction::Fifo => strict(false),
        };
        let ageing = Ageing::new(settings, tickets);
        let records = Arc::new(Records {
            policy,
            ageing,
            largest: settings.memory / 2,
            account: Arc::default(),
        });
        housekeeper::enrol(Arc::downgrade(&records) as Weak<dyn Sweep>);
        Self(records)
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.0.account
    }

    /// The record of `key`, unless it is invalidated, idle or past keeping. The caller checks
    /// whether it is fresh.
    pub(crate) fn get(&self, key: &str) -> Option<Arc<Record>> {
        let Records { policy, ageing, .. } = &*self.0;
        let read = |Held { record, idle_at }: &Held| {
            let usable = record.ticket.is_live()
                && ageing.clock.is_before(record.life.keep_until)
                && idle_at.as_deref().is_none_or(|idle_at| ageing.touch(idle_at));
            usable.then(|| record.clone())
        };
        match policy {
            Policy::TinyLfu(records) => read(&records.get(key)?),
            Policy::Strict { queue, reads_count } => {
                let mut queue = queue.lock();
                let record = read(queue.get(key)?)?;
                if *reads_count {
                    queue.send_to_back(key);
                }
                Some(record)
            }
        }
    }

    /// Keeps `record`, or else forgets the older one.
    pub(crate) fn insert(&self, key: &Name, record: Record) {
        let Records { policy, ageing, largest, .. } = &*self.0;
        let idle_at = ageing.can_idle().then(|| Arc::new(ageing.idle_at()));
        let held = Held { record: Arc::new(record), idle_at };
        if held.weight(key) > *largest {
            return self.remove(key);
        }
        held.record.account.entered(held.weight(key));
        match policy {
            Policy::TinyLfu(records) => records.insert(key, held.clone()),
            Policy::Strict { queue, .. } => {
                queue.lock().push(key, held.clone(), |key, held| held.leave(&key, true))
            }
        }
        ageing.stored(&held.fate());
    }

    /// The live keys that start with `prefix`, in no order. It does not count as a use of them.
    pub(crate) fn keys(&self, prefix: &str, now: Moment) -> Vec<Name> {
        let wanted = |key: &Name, held: &Held| {
            key.starts_with(prefix)
                && now < held.record.life.fresh_until
                && held.fate().is_alive(now)
        };
        match &self.0.policy {
            Policy::TinyLfu(records) => records.keys(wanted),
            Policy::Strict { queue, .. } => queue.lock().keys(wanted),
        }
    }

    pub(crate) fn remove(&self, key: &str) {
        match &self.0.policy {
            Policy::TinyLfu(records) => records.remove(key),
            Policy::Strict { queue, .. } => queue.lock().remove(key),
        }
    }
}

impl Sweep for Records {
    fn sweep(&self, pace: &mut Pace) {
        let Some(is_dead) = self.ageing.begin_sweep() else { return };
        let is_dead = |held: &Held| is_dead(held.fate());
        match &self.policy {
            Policy::TinyLfu(records) => records.sweep(is_dead, pace),
            Policy::Strict { queue, .. } => Queue::sweep(queue, is_dead, pace),
        }
    }
}

/// `bytes` in a block of their own size. Shrinking in place would leave a hole behind every record,
/// too small for the next one.
pub(crate) fn snug(bytes: Vec<u8>) -> Box<[u8]> {
    if bytes.len() == bytes.capacity() { bytes.into() } else { bytes.as_slice().into() }
}

#[cfg(test)]
mod tests;
