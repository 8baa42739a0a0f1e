//! L1: the encoded values of a cache, within a budget of bytes and of entries.

mod eviction;
mod record;
mod shard;
mod sketch;

use std::{
    hash::BuildHasher,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, RwLock};

pub(crate) use self::record::{Record, snug, weight};
use self::{
    eviction::{Evictor, Newcomer, Room},
    record::Held,
    shard::{Key, Shard},
};
use super::{
    ageing::{Ageing, Fate},
    housekeeper::{self, Pace, Sweep},
};
use crate::{
    clock::Moment,
    names::Name,
    settings::{Eviction, Settings},
    stats::occupancy::Account,
    ticket::Tickets,
};

const MOST_SHARDS: usize = 16;
/// A smaller shard would have too few records to choose a victim from.
const SHARD_ENTRIES: usize = 512;

pub(crate) struct L1(Arc<Records>);

struct Records {
    /// A power of two of them. An exact order needs all records in one.
    shards: Box<[CachePadded<RwLock<Shard>>]>,
    hasher: RandomState,
    policy: Eviction,
    room: Room,
    /// Taken before any shard's lock.
    evictor: CachePadded<Mutex<Evictor>>,
    ageing: Ageing,
    /// The weight past which a value is not kept.
    largest: usize,
    account: Arc<Account>,
}

impl Records {
    fn key<'a>(&self, name: &'a str) -> Key<'a> {
        Key { name, hash: self.hasher.hash_one(name) }
    }

    /// The hash table and the sketch use other bits.
    fn shard(&self, key: Key<'_>) -> &RwLock<Shard> {
        &self.shards[(key.hash >> 32) as usize & (self.shards.len() - 1)]
    }

    fn is_over(&self) -> bool {
        let held = self.account.occupancy();
        held.entries > self.room.entries as u64 || held.bytes > self.room.bytes as u64
    }
}

impl L1 {
    pub(crate) fn new(budget: usize, settings: &Settings, tickets: &Arc<Tickets>) -> Self {
        let (policy, hasher) = (settings.retention.eviction, RandomState::default());
        let entries = settings.retention.max_entries.unwrap_or(usize::MAX);
        let shards = match policy {
            Eviction::TinyLfu => entries.min(budget / weight(0)) / SHARD_ENTRIES,
            Eviction::Lru | Eviction::Fifo => 1,
        };
        let shard = |_| CachePadded::new(RwLock::new(Shard::new(hasher.clone())));
        let records = Arc::new(Records {
            shards: (0..1 << shards.clamp(1, MOST_SHARDS).ilog2()).map(shard).collect(),
            hasher,
            policy,
            room: Room { bytes: budget, entries },
            evictor: CachePadded::default(),
            ageing: Ageing::new(settings, tickets),
            largest: settings.memory / 2,
            account: Arc::default(),
        });
        housekeeper::enrol(Arc::downgrade(&records) as Weak<dyn Sweep>);
        Self(records)
    }

    /// In bytes.
    pub(crate) fn budget(&self) -> usize {
        self.0.room.bytes
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.0.account
    }

    /// The record of `name`, unless it is invalidated, idle or past keeping. The caller checks
    /// whether it is fresh.
    pub(crate) fn get(&self, name: &str) -> Option<Arc<Record>> {
        let (Records { policy, ageing, .. }, key) = (&*self.0, self.0.key(name));
        let is_usable = |Held { record, idle_at, .. }: &&Held| {
            record.ticket.is_live()
                && ageing.clock.is_before(record.life.keep_until)
                && ageing.touch(idle_at)
        };
        if *policy == Eviction::Lru {
            let mut shard = self.0.shard(key).write();
            let record = shard.get(key).filter(is_usable)?.record.clone();
            shard.send_to_back(key, ageing);
            return Some(record);
        }
        let shard = self.0.shard(key).read();
        let held = shard.get(key).filter(is_usable)?;
        if *policy == Eviction::TinyLfu {
            shard.sketch.count(key.hash);
            if !held.used.load(Relaxed) {
                held.used.store(true, Relaxed);
            }
        }
        Some(held.record.clone())
    }

    /// Keeps `record`, or else forgets the older one. A miss counts as a use here, and so only once.
    pub(crate) fn insert(&self, name: &Name, record: Record) {
        let (records, key, weight) = (&*self.0, self.0.key(name), record.weight(name));
        if weight > records.largest {
            return self.remove(name);
        }
        let (record, idle_at) = (Arc::new(record), records.ageing.idle_at());
        let fate = Fate { life: &record.life, idle_at: idle_at.get(), ticket: &record.ticket };
        let held =
            Held { record: record.clone(), hash: key.hash, idle_at, used: AtomicBool::new(false) };
        let mut shard = records.shard(key).write();
        let mut is_newcomer = !shard.push(name, held);
        if records.policy == Eviction::TinyLfu {
            let entries = shard.len();
            shard.sketch.maintain(entries);
            shard.sketch.count(key.hash);
        } else {
            is_newcomer = false;
        }
        drop(shard);
        records.ageing.stored(&fate);
        let mut evictor = records.evictor.lock();
        if is_newcomer {
            evictor.welcome(Newcomer { name: name.clone(), hash: key.hash, weight });
        }
        evictor.make_room(records, name);
    }

    /// The live keys that start with `prefix`, in no order. It does not count as a use of them.
    pub(crate) fn keys(&self, prefix: &str, now: Moment) -> Vec<Name> {
        let wanted = |(name, held): &(&Name, &Held)| {
            name.starts_with(prefix)
                && now < held.record.life.fresh_until
                && held.fate().is_alive(now)
        };
        let mut keys = Vec::new();
        for shard in &self.0.shards {
            keys.extend(shard.read().iter().filter(wanted).map(|(name, _)| name.clone()));
        }
        keys
    }

    pub(crate) fn remove(&self, name: &str) {
        let key = self.0.key(name);
        let _freed_without_the_lock = self.0.shard(key).write().remove(key);
    }
}

impl Sweep for Records {
    fn sweep(&self, pace: &mut Pace) {
        let Some(is_dead) = self.ageing.begin_sweep() else { return };
        for shard in &self.shards {
            let batches = shard.write().begin_sweep();
            for _ in 0..batches {
                shard.write().sweep_batch(|held| is_dead(held.fate()));
                pace.breathe();
            }
            shard.write().end_sweep();
        }
    }
}

#[cfg(test)]
mod tests;
