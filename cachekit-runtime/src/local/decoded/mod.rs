//! One function's decoded results, by canonical argument bytes. This is the whole of a fast hit:
//! no digest, no decoding, no allocation, and no write to memory that another thread reads.

mod sweep;

use std::{
    borrow::Borrow,
    hash::{BuildHasher, Hasher},
    sync::{
        Arc, PoisonError, Weak,
        atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::{
    CachePadded,
    sync::{ShardedLock, ShardedLockReadGuard},
};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{
    ageing::{Ageing, Fate, IdleAt},
    budget::{Budget, Tenant},
    housekeeper::{self, Sweep},
};
use crate::{
    clock::Moment,
    life::Life,
    settings::Settings,
    stats::occupancy::Occupancy,
    ticket::{TICKET_BYTES, Ticket, Tickets, Witness},
};

/// Large tables are split, so that a write or a rehash stops few readers.
const SEGMENTS: usize = 16;
const SEGMENTED_FROM: usize = 1024;
/// With what the allocator adds.
const TERMS_BYTES: usize = size_of::<Terms>() + 8;

/// Whether a slot has been read since eviction last came by.
const UNUSED: u8 = 0;
const USED: u8 = 1;
/// Used, but every read has to be timed. So without a time to idle, a hit has no test for one.
const USED_AND_TIMED: u8 = 2;

/// The part of a slot that a plain hit does not read.
pub(crate) struct Terms {
    pub(crate) life: Life,
    pub(crate) ticket: Ticket,
    idle_at: IdleAt,
}

impl Borrow<Ticket> for Box<Terms> {
    fn borrow(&self) -> &Ticket {
        &self.ticket
    }
}

/// With a value of one word this is one cache line, which is what a hit in a large table waits for.
#[repr(align(64))]
pub(crate) struct Slot<V> {
    arguments: SmallVec<[u8; 16]>,
    pub(crate) value: V,
    /// A copy of the life's.
    pub(crate) refresh_at: Moment,
    witness: Witness<Box<Terms>>,
    weight: u32,
    used: AtomicU8,
}

// One byte more would double it.
const _: () = assert!(size_of::<Slot<u64>>() == 64);

/// The first tag, and all after it. They were written apart a moment ago, and a processor stalls on
/// a read that spans two recent writes.
#[inline(always)]
fn split(arguments: &[u8]) -> (Option<u8>, &[u8]) {
    arguments.split_first().map_or((None, &[]), |(&tag, rest)| (Some(tag), rest))
}

impl<V> Slot<V> {
    #[inline(always)]
    fn is_for(&self, arguments: &[u8]) -> bool {
        let own = &*self.arguments;
        own.len() == arguments.len() && split(arguments) == split(own)
    }

    pub(crate) fn terms(&self) -> &Terms {
        &self.witness.holder
    }

    fn fate(&self) -> Fate<'_> {
        let Terms { life, ticket, idle_at } = self.terms();
        Fate { life, idle_at: idle_at.get(), ticket }
    }
}

#[derive(Default)]
struct Counts {
    len: AtomicUsize,
    weight: AtomicUsize,
    evictions: AtomicU64,
    /// Set when slots change buckets, which a sweep under way may then miss.
    moved: AtomicBool,
}

pub(crate) struct Table<V> {
    /// A power of two of them.
    segments: Box<[ShardedLock<HashTable<Slot<V>>>]>,
    hasher: RandomState,
    capacity: usize,
    counts: CachePadded<Counts>,
    budget: Arc<Budget>,
    /// `false` for results of unknown size, which are only counted.
    weighed: bool,
    ageing: Ageing,
}

impl<V> Table<V> {
    pub(crate) fn new(
        capacity: usize,
        weighed: bool,
        settings: &Settings,
        budget: &Arc<Budget>,
        tickets: &Arc<Tickets>,
    ) -> Arc<Self>
    where
        V: Send + Sync + 'static,
    {
        let segments = if capacity < SEGMENTED_FROM { 1 } else { SEGMENTS };
        let table = Arc::new(Self {
            segments: (0..segments).map(|_| ShardedLock::default()).collect(),
            hasher: RandomState::default(),
            capacity,
            counts: CachePadded::default(),
            budget: budget.clone(),
            weighed,
            ageing: Ageing::new(settings, tickets),
        });
        budget.admit(Arc::downgrade(&table) as Weak<dyn Tenant>);
        housekeeper::enrol(Arc::downgrade(&table) as Weak<dyn Sweep>);
        table
    }

    /// Gives `read` the slot for `arguments`, unless it is invalidated or idle. `epoch` must have
    /// been read after the call began.
    #[inline(always)]
    pub(crate) fn get<T>(
        &self,
        arguments: &[u8],
        epoch: u64,
        read: impl FnOnce(&Slot<V>) -> Option<T>,
    ) -> Option<T> {
        let hash = self.hash(arguments);
        let slots = self.read(hash);
        let slot = slots
            .find(hash, |slot| slot.is_for(arguments))
            .filter(|slot| slot.witness.is_live(epoch))?;
        if slot.used.load(Relaxed) != USED && !self.touch(slot) {
            return None;
        }
        read(slot)
    }

    /// Counts a read. `false` if the slot has been idle for too long.
    #[cold]
    fn touch(&self, slot: &Slot<V>) -> bool {
        let in_time = self.ageing.touch(&slot.terms().idle_at);
        if in_time {
            slot.used.store(if self.ageing.can_idle() { USED_AND_TIMED } else { USED }, Relaxed);
        }
        in_time
    }

    /// Keeps `value()`, which owns about `heap` bytes, or else forgets the older value.
    pub(crate) fn insert(
        &self,
        arguments: &[u8],
        value: impl FnOnce() -> V,
        life: Life,
        ticket: &Ticket,
        heap: usize,
    ) {
        // A hash table has up to twice the slots that it uses.
        let weight = 2 * size_of::<Slot<V>>() + TERMS_BYTES + TICKET_BYTES + arguments.len() + heap;
        let weight = if self.weighed { weight } else { 0 };
        let hash = self.hash(arguments);
        let same = |slot: &Slot<V>| slot.is_for(arguments);
        let fits = self.capacity > 0 && self.budget.fits(weight);
        let (true, Ok(weight)) = (fits, u32::try_from(weight)) else {
            let older = self
                .write(hash, |slots| slots.find_entry(hash, same).ok().map(|slot| slot.remove().0));
            return self.retire(older);
        };
        let idle_at = self.ageing.idle_at();
        let fate = Fate { life: &life, idle_at: idle_at.get(), ticket };
        let slot = Slot {
            arguments: SmallVec::from_slice(arguments),
            value: value(),
            refresh_at: life.refresh_at,
            witness: Witness::new(Box::new(Terms { life, ticket: ticket.clone(), idle_at })),
            weight,
            used: AtomicU8::new(UNUSED),
        };
        self.counts.len.fetch_add(1, Relaxed);
        self.counts.weight.fetch_add(weight as usize, Relaxed);
        self.budget.reserve(weight as usize);
        // Room is made first, so that the new value is not the one to go.
        if (self.is_full() || self.budget.is_crowded())
            && self.read(hash).find(hash, same).is_none()
        {
            if self.is_full() {
                self.evict();
            }
            self.budget.thin_out();
        }
        let older = self.write(hash, |slots| match slots.find_mut(hash, same) {
            Some(older) => Some(std::mem::replace(older, slot)),
            None => {
                slots.insert_unique(hash, slot, |slot| self.rehash(slot));
                None
            }
        });
        self.ageing.stored(&fate);
        self.retire(older);
        while self.is_full() && self.evict() {}
        self.budget.thin_out();
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        Occupancy {
            entries: self.counts.len.load(Relaxed) as u64,
            bytes: self.counts.weight.load(Relaxed) as u64,
            evictions: self.counts.evictions.load(Relaxed),
        }
    }

    fn is_full(&self) -> bool {
        self.counts.len.load(Relaxed) > self.capacity
    }

    /// Second chance from a random place. A hand that swept in order would empty the table behind
    /// it and crowd it ahead.
    fn evict(&self) -> bool {
        let first = fastrand::usize(..self.segments.len());
        let evicted = (0..self.segments.len()).find_map(|step| {
            self.write(((first + step) as u64) << 32, |slots| {
                let (buckets, start) =
                    (slots.num_buckets(), fastrand::usize(..slots.num_buckets()));
                let unused = |slot: &Slot<V>| {
                    slot.used.swap(UNUSED, Relaxed) == UNUSED || !slot.terms().ticket.is_live()
                };
                let victim = (start..start + 2 * buckets)
                    .map(|bucket| bucket % buckets)
                    .find(|&bucket| slots.get_bucket(bucket).is_some_and(unused))?;
                let evicted = slots.get_bucket_entry(victim).ok()?.remove().0;
                if slots.len() < buckets / 8 {
                    slots.shrink_to_fit(|slot| self.rehash(slot));
                }
                Some(evicted)
            })
        });
        let any = evicted.is_some();
        self.counts.evictions.fetch_add(u64::from(any), Relaxed);
        self.retire(evicted);
        any
    }

    /// Called with no lock held: dropping a value runs the user's code.
    fn retire(&self, slot: Option<Slot<V>>) {
        let Some(slot) = slot else { return };
        self.counts.len.fetch_sub(1, Relaxed);
        self.counts.weight.fetch_sub(slot.weight as usize, Relaxed);
        self.budget.release(slot.weight as usize);
    }

    #[inline(always)]
    fn read(&self, hash: u64) -> ShardedLockReadGuard<'_, HashTable<Slot<V>>> {
        self.segment(hash).read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write<T>(&self, hash: u64, change: impl FnOnce(&mut HashTable<Slot<V>>) -> T) -> T {
        change(&mut self.segment(hash).write().unwrap_or_else(PoisonError::into_inner))
    }

    #[inline(always)]
    fn hash(&self, arguments: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(split(arguments).1);
        hasher.finish()
    }

    fn rehash(&self, slot: &Slot<V>) -> u64 {
        self.counts.moved.store(true, Relaxed);
        self.hash(&slot.arguments)
    }

    /// The hash table uses the low bits and the top seven.
    #[inline(always)]
    fn segment(&self, hash: u64) -> &ShardedLock<HashTable<Slot<V>>> {
        &self.segments[(hash >> 32) as usize & (self.segments.len() - 1)]
    }
}

impl<V: Send + Sync> Tenant for Table<V> {
    fn weight(&self) -> usize {
        self.counts.weight.load(Relaxed)
    }

    fn entries(&self) -> usize {
        self.counts.len.load(Relaxed)
    }

    fn evict_one(&self) -> bool {
        self.evict()
    }
}
