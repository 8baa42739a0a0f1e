//! One function's decoded results, by canonical argument bytes. This is the whole of a fast hit:
//! no digest, no decoding, no allocation, and no write to memory that another thread reads.

use std::{
    hash::{BuildHasher, Hasher},
    sync::{
        Arc, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::{
    CachePadded,
    sync::{ShardedLock, ShardedLockReadGuard},
};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::budget::{Budget, Tenant};
use crate::{
    life::Life,
    ticket::{TICKET_BYTES, Ticket, Witness},
};

/// Large tables are split, so that a write or a rehash stops few readers.
const SEGMENTS: usize = 16;
const SEGMENTED_FROM: usize = 1024;

pub(crate) struct Slot<V> {
    arguments: SmallVec<[u8; 16]>,
    pub(crate) value: V,
    pub(crate) life: Life,
    pub(crate) witness: Witness,
    weight: u32,
    /// Read since eviction last came by.
    used: AtomicBool,
}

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
}

#[derive(Default)]
struct Counts {
    len: AtomicUsize,
    weight: AtomicUsize,
}

pub(crate) struct Table<V> {
    /// A power of two of them.
    segments: Box<[ShardedLock<HashTable<Slot<V>>>]>,
    hasher: RandomState,
    capacity: usize,
    counts: CachePadded<Counts>,
    /// `None` for results of unknown size, which only `capacity` bounds.
    budget: Option<Arc<Budget>>,
}

impl<V> Table<V> {
    pub(crate) fn new(capacity: usize, budget: Option<Arc<Budget>>) -> Self {
        let segments = if capacity < SEGMENTED_FROM { 1 } else { SEGMENTS };
        Self {
            segments: (0..segments).map(|_| ShardedLock::default()).collect(),
            hasher: RandomState::default(),
            capacity,
            counts: CachePadded::default(),
            budget,
        }
    }

    /// Gives `read` the slot for `arguments`, unless it has been invalidated. `epoch` must have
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
        if !slot.used.load(Relaxed) {
            slot.used.store(true, Relaxed);
        }
        read(slot)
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
        let weight = 2 * size_of::<Slot<V>>() + TICKET_BYTES + arguments.len() + heap;
        let hash = self.hash(arguments);
        let same = |slot: &Slot<V>| slot.is_for(arguments);
        let fits =
            self.capacity > 0 && self.budget.as_ref().is_none_or(|budget| budget.fits(weight));
        let (true, Ok(weight)) = (fits, u32::try_from(weight)) else {
            let older = self
                .write(hash, |slots| slots.find_entry(hash, same).ok().map(|slot| slot.remove().0));
            return self.retire(older);
        };
        let slot = Slot {
            arguments: SmallVec::from_slice(arguments),
            value: value(),
            life,
            witness: Witness::new(ticket.clone()),
            weight,
            used: AtomicBool::new(false),
        };
        self.counts.len.fetch_add(1, Relaxed);
        self.counts.weight.fetch_add(weight as usize, Relaxed);
        if let Some(budget) = &self.budget {
            budget.reserve(weight as usize);
        }
        // Room is made first, so that the new value is not the one to go.
        if self.counts.len.load(Relaxed) > self.capacity
            && self.read(hash).find(hash, same).is_none()
        {
            self.evict();
        }
        let older = self.write(hash, |slots| match slots.find_mut(hash, same) {
            Some(older) => Some(std::mem::replace(older, slot)),
            None => {
                slots.insert_unique(hash, slot, |slot| self.hash(&slot.arguments));
                None
            }
        });
        self.retire(older);
        while self.counts.len.load(Relaxed) > self.capacity && self.evict() {}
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
                    !slot.used.swap(false, Relaxed) || !slot.witness.ticket.is_live()
                };
                let victim = (start..start + 2 * buckets)
                    .map(|bucket| bucket % buckets)
                    .find(|&bucket| slots.get_bucket(bucket).is_some_and(unused))?;
                let evicted = slots.get_bucket_entry(victim).ok()?.remove().0;
                if slots.len() < buckets / 8 {
                    slots.shrink_to_fit(|slot| self.hash(&slot.arguments));
                }
                Some(evicted)
            })
        });
        let any = evicted.is_some();
        self.retire(evicted);
        any
    }

    /// Called with no lock held: dropping a value runs the user's code.
    fn retire(&self, slot: Option<Slot<V>>) {
        let Some(slot) = slot else { return };
        self.counts.len.fetch_sub(1, Relaxed);
        self.counts.weight.fetch_sub(slot.weight as usize, Relaxed);
        if let Some(budget) = &self.budget {
            budget.release(slot.weight as usize);
        }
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

    fn evict_one(&self) -> bool {
        self.evict()
    }
}
