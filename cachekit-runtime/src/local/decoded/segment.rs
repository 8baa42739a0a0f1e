//! A part of a table of decoded results: what a hit reads, and apart from it all the rest.

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::short::Short;
use crate::{
    life::Life,
    local::ageing::{Fate, IdleAt},
    ticket::{Pass, Ticket},
};

type Long = SmallVec<[u8; 24]>;

/// All that a plain hit reads. A hit in a large table mostly waits for memory, and takes about half
/// as long with slots of 32 bytes as with slots of 64.
#[repr(align(32))]
struct Slot<A, V> {
    arguments: A,
    /// Where its terms are.
    place: u32,
    pass: Pass,
    value: V,
}

const _: () = assert!(size_of::<Slot<Short, u64>>() == 32);

/// The rest of an entry.
pub(crate) struct Terms {
    pub(super) hash: u64,
    pub(crate) life: Life,
    pub(crate) ticket: Ticket,
    pub(super) idle_at: IdleAt,
    pub(super) weight: usize,
}

impl Terms {
    pub(super) fn fate(&self) -> Fate<'_> {
        Fate { life: &self.life, idle_at: self.idle_at.get(), ticket: &self.ticket }
    }
}

/// Which slot an entry has, until its segment next changes.
#[derive(Clone, Copy)]
pub(super) enum Spot {
    Short(usize),
    Long(usize),
}

/// What is in a slot of either kind.
pub(super) struct Entry<'a, V> {
    pub(super) place: usize,
    pub(super) pass: &'a Pass,
    pub(super) value: &'a V,
}

impl<A, V> Slot<A, V> {
    #[inline(always)]
    fn entry(&self) -> Entry<'_, V> {
        Entry { place: self.place as usize, pass: &self.pass, value: &self.value }
    }

    fn is_at(place: usize) -> impl Fn(&Self) -> bool {
        move |slot| slot.place as usize == place
    }

    fn hash(terms: &[Terms]) -> impl Fn(&Self) -> u64 {
        |slot| terms[slot.place as usize].hash
    }
}

/// An entry that has left its table.
pub(super) struct Removed<V> {
    pub(super) value: V,
    pub(super) terms: Terms,
}

pub(super) struct Segment<V> {
    short: HashTable<Slot<Short, V>>,
    long: HashTable<Slot<Long, V>>,
    /// With no gaps: the last one takes the place of one that goes.
    terms: Vec<Terms>,
    /// Where eviction looks next.
    hand: usize,
}

impl<V> Default for Segment<V> {
    fn default() -> Self {
        Self { short: HashTable::new(), long: HashTable::new(), terms: Vec::new(), hand: 0 }
    }
}

impl<V> Segment<V> {
    /// A place has 32 bits.
    pub(super) const MOST: usize = u32::MAX as usize;

    /// What an entry costs here. A hash table has up to twice the slots that it uses.
    pub(super) fn bytes_for(arguments: &[u8]) -> usize {
        let slots = match Short::of(arguments) {
            Some(_) => 2 * size_of::<Slot<Short, V>>(),
            None => 2 * size_of::<Slot<Long, V>>() + arguments.len(),
        };
        slots + size_of::<Terms>()
    }

    #[inline(always)]
    pub(super) fn find(&self, hash: u64, arguments: &[u8]) -> Option<Spot> {
        match Short::of(arguments) {
            Some(short) => {
                self.short.find_bucket_index(hash, |slot| slot.arguments == short).map(Spot::Short)
            }
            None => self
                .long
                .find_bucket_index(hash, |slot| *slot.arguments == *arguments)
                .map(Spot::Long),
        }
    }

    #[inline(always)]
    pub(super) fn entry(&self, spot: Spot) -> Option<Entry<'_, V>> {
        match spot {
            Spot::Short(index) => self.short.get_bucket(index).map(Slot::entry),
            Spot::Long(index) => self.long.get_bucket(index).map(Slot::entry),
        }
    }

    /// By place.
    #[inline]
    pub(super) fn terms(&self) -> &[Terms] {
        &self.terms
    }

    /// The arguments must not be in it yet.
    pub(super) fn add(&mut self, arguments: &[u8], value: V, terms: Terms) {
        let (hash, place, pass) = (terms.hash, self.terms.len() as u32, Pass::new());
        self.terms.push(terms);
        if let Some(arguments) = Short::of(arguments) {
            let slot = Slot { arguments, place, pass, value };
            self.short.insert_unique(hash, slot, Slot::hash(&self.terms));
        } else {
            let slot = Slot { arguments: Long::from_slice(arguments), place, pass, value };
            self.long.insert_unique(hash, slot, Slot::hash(&self.terms));
        }
    }

    pub(super) fn remove(&mut self, hash: u64, arguments: &[u8]) -> Option<Removed<V>> {
        self.remove_at(self.entry(self.find(hash, arguments)?)?.place)
    }

    pub(super) fn remove_at(&mut self, place: usize) -> Option<Removed<V>> {
        let value = match self.spot_of(self.terms.get(place)?.hash, place)? {
            Spot::Short(index) => self.short.get_bucket_entry(index).ok()?.remove().0.value,
            Spot::Long(index) => self.long.get_bucket_entry(index).ok()?.remove().0.value,
        };
        let terms = self.terms.swap_remove(place);
        let moved = self.terms.get(place).and_then(|it| self.spot_of(it.hash, self.terms.len()));
        match moved {
            Some(Spot::Short(index)) => self.short.get_bucket_mut(index)?.place = place as u32,
            Some(Spot::Long(index)) => self.long.get_bucket_mut(index)?.place = place as u32,
            None => {}
        }
        if self.terms.len() < self.terms.capacity() / 8 {
            self.terms.shrink_to_fit();
            self.short.shrink_to_fit(Slot::hash(&self.terms));
            self.long.shrink_to_fit(Slot::hash(&self.terms));
        }
        Some(Removed { value, terms })
    }

    /// Second chance: the first entry that has not been read since the hand last came by.
    pub(super) fn evict(&mut self) -> Option<Removed<V>> {
        loop {
            let place = if self.hand < self.terms.len() { self.hand } else { 0 };
            let terms = self.terms.get(place)?;
            self.hand = place + 1;
            let entry = self.entry(self.spot_of(terms.hash, place)?)?;
            if !entry.pass.withdraw() || !terms.ticket.is_live() {
                return self.remove_at(place);
            }
        }
    }

    fn spot_of(&self, hash: u64, place: usize) -> Option<Spot> {
        let short = self.short.find_bucket_index(hash, Slot::is_at(place)).map(Spot::Short);
        short.or_else(|| self.long.find_bucket_index(hash, Slot::is_at(place)).map(Spot::Long))
    }
}
