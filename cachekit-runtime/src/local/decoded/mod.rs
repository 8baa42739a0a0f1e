//! One function's decoded results, by canonical argument bytes. This is the whole of a fast hit:
//! no digest, no decoding, no allocation, and no write to memory that another thread reads.

mod lock;
mod segment;
mod short;
mod sweep;

use std::{
    hash::{BuildHasher, Hasher},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;

use self::{
    lock::{Lock, Reading},
    segment::{Removed, Segment, Spot, Terms},
};
use super::{
    ageing::{Ageing, Fate},
    budget::{Budget, Tenant},
    housekeeper::{self, Sweep},
    user_code::{self, Cloning},
};
use crate::{
    life::Life,
    settings::Settings,
    stats::occupancy::Occupancy,
    ticket::{Pass, Ticket, Tickets},
};

/// Large tables are split, so that a write or a rehash stops few readers.
const SEGMENTS: usize = 16;
const SEGMENTED_FROM: usize = 1024;

#[derive(Default)]
struct Counts {
    len: AtomicUsize,
    weight: AtomicUsize,
    evictions: AtomicU64,
}

/// A value in its table, which is locked for reading meanwhile. So it can be copied straight to
/// where it is returned: each move of a fresh copy stalls the processor.
pub struct Lent<'a, V> {
    segment: Reading<'a, Segment<V>>,
    spot: Spot,
    _cloning: Cloning,
}

impl<V> Lent<'_, V> {
    #[inline(always)]
    pub(crate) fn value(&self) -> &V {
        self.segment.entry(self.spot).expect("a locked segment does not change").value
    }
}

pub(crate) struct Table<V> {
    /// A power of two of them.
    segments: Box<[Lock<Segment<V>>]>,
    hasher: RandomState,
    capacity: usize,
    counts: CachePadded<Counts>,
    budget: Arc<Budget>,
    /// `false` for results of unknown size, which are only counted.
    weighed: bool,
    ageing: Ageing,
}

impl<V: 'static> Table<V> {
    pub(crate) fn new(
        capacity: usize,
        weighed: bool,
        settings: &Settings,
        budget: &Arc<Budget>,
        tickets: &Arc<Tickets>,
    ) -> Arc<Self>
    where
        V: Send + Sync,
    {
        let segments = if capacity < SEGMENTED_FROM { 1 } else { SEGMENTS };
        let table = Arc::new(Self {
            segments: (0..segments).map(|_| Lock::default()).collect(),
            hasher: RandomState::default(),
            capacity: capacity.min(Segment::<V>::MOST / 2),
            counts: CachePadded::default(),
            budget: budget.clone(),
            weighed,
            ageing: Ageing::new(settings, tickets),
        });
        budget.admit(Arc::downgrade(&table) as Weak<dyn Tenant>);
        housekeeper::enrol(Arc::downgrade(&table) as Weak<dyn Sweep>);
        table
    }

    /// The value for `arguments`, if a call can return it and do nothing else.
    #[inline(always)]
    pub(crate) fn hit(&self, arguments: &[u8]) -> Option<Lent<'_, V>> {
        let (_cloning, now) = (Cloning::begin()?, self.ageing.now());
        let hash = self.hash(arguments);
        let segment = self.home(hash).read();
        let spot = segment.find(hash, arguments)?;
        let entry = segment.entry(spot)?;
        (entry.pass.holds(now) || self.renew(entry.pass, &segment.terms()[entry.place]))
            .then_some(Lent { segment, spot, _cloning })
    }

    #[cold]
    fn renew(&self, pass: &Pass, terms: &Terms) -> bool {
        self.ageing.renew(pass, &terms.life, &terms.ticket, &terms.idle_at)
    }

    /// Gives `read` the entry for `arguments` however old it is, unless it is invalidated or idle.
    pub(crate) fn get<T>(&self, arguments: &[u8], read: impl FnOnce(&V, &Terms) -> T) -> Option<T> {
        let (_cloning, hash) = (Cloning::begin()?, self.hash(arguments));
        let segment = self.home(hash).read();
        let entry = segment.entry(segment.find(hash, arguments)?)?;
        let terms = &segment.terms()[entry.place];
        (terms.ticket.is_live() && self.ageing.touch(&terms.idle_at)).then(|| {
            entry.pass.note_use();
            read(entry.value, terms)
        })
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
        let bytes = Segment::<V>::bytes_for(arguments) + ticket.bytes() + heap;
        let weight = if self.weighed { bytes } else { 0 };
        let hash = self.hash(arguments);
        let home = self.home(hash);
        if self.capacity == 0 || !self.budget.fits(weight) {
            let older = home.write(|segment| segment.remove(hash, arguments));
            return self.retire(older);
        }
        let Some(value) = Cloning::begin().map(|_cloning| value()) else { return };
        let idle_at = self.ageing.idle_at();
        let fate = Fate { life: &life, idle_at: idle_at.get(), ticket };
        self.counts.len.fetch_add(1, Relaxed);
        self.counts.weight.fetch_add(weight, Relaxed);
        // Room is made first, so that the new value is not the one to go.
        self.budget.reserve(weight);
        if self.budget.is_crowded()
            && !self.is_full()
            && home.read().find(hash, arguments).is_none()
        {
            self.budget.thin_out();
        }
        let displaced = home.write(|segment| {
            let displaced = segment
                .remove(hash, arguments)
                .or_else(|| self.is_full().then(|| self.evict_from(segment))?);
            let terms = Terms { hash, life, ticket: ticket.clone(), idle_at, weight };
            segment.add(arguments, value, terms);
            displaced
        });
        self.ageing.stored(&fate);
        self.retire(displaced);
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

    /// `false` if it is empty.
    fn evict(&self) -> bool {
        let (count, first) = (self.segments.len(), fastrand::usize(..self.segments.len()));
        let evicted = (first..first + count)
            .find_map(|number| self.segments[number % count].write(|it| self.evict_from(it)));
        let any = evicted.is_some();
        self.retire(evicted);
        any
    }

    fn evict_from(&self, segment: &mut Segment<V>) -> Option<Removed<V>> {
        segment.evict().inspect(|_| _ = self.counts.evictions.fetch_add(1, Relaxed))
    }

    fn retire(&self, entry: Option<Removed<V>>) {
        let Some(Removed { terms, value }) = entry else { return };
        self.counts.len.fetch_sub(1, Relaxed);
        self.counts.weight.fetch_sub(terms.weight, Relaxed);
        self.budget.release(terms.weight);
        user_code::discard(value);
    }

    /// The first tag is left out, as a read that spanned it and what follows would stall.
    #[inline(always)]
    fn hash(&self, arguments: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(arguments.get(1..).unwrap_or_default());
        hasher.finish()
    }

    /// The hash table uses the low bits and the top seven.
    #[inline(always)]
    fn home(&self, hash: u64) -> &Lock<Segment<V>> {
        &self.segments[(hash >> 32) as usize & (self.segments.len() - 1)]
    }
}

impl<V: Send + Sync + 'static> Tenant for Table<V> {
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
