//! A part of a table of decoded results: what a hit reads, and apart from it all the rest.

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::{
    life::Life,
    local::ageing::{Fate, IdleAt},
    ticket::{Pass, Ticket},
};

/// All that a plain hit reads. A hit in a large table mostly waits for memory, and takes about half
/// as long with slots of 32 bytes as with slots of 64.
#[repr(align(32))]
pub(super) struct Slot<V> {
    outline: Outline,
    /// Where its terms are.
    place: u32,
    pub(super) pass: Pass,
    pub(super) value: V,
}

const _: () = assert!(size_of::<Slot<u64>>() == 32);

/// The rest of an entry.
pub(crate) struct Terms {
    pub(super) hash: u64,
    pub(super) arguments: SmallVec<[u8; 24]>,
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

/// The length and some bytes of the arguments: all of them, up to [`Outline::WHOLE`].
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(4))]
struct Outline(u64, u32);

impl Outline {
    const WHOLE: usize = 11;

    /// The first tag is read apart from what follows. They were written apart a moment ago, and a
    /// processor stalls on a read that spans two recent writes.
    #[inline(always)]
    fn of(arguments: &[u8]) -> Self {
        let Some((&tag, rest)) = arguments.split_first() else { return Self(0, 0) };
        let (head, tail) = if let Some((head, tail)) = rest.first_chunk().zip(rest.last_chunk()) {
            (u64::from_le_bytes(*head), u16::from_le_bytes(*tail))
        } else if let Some((head, tail)) = rest.first_chunk().zip(rest.last_chunk()) {
            (u64::from(u32::from_le_bytes(*head)) << 32 | u64::from(u32::from_le_bytes(*tail)), 0)
        } else {
            (rest.iter().fold(0, |head, &byte| head << 8 | u64::from(byte)), 0)
        };
        let length = arguments.len().min(255) as u32;
        Self(head, length << 24 | u32::from(tag) << 16 | u32::from(tail))
    }
}

/// An entry that has left its table. Dropping it runs the user's code, so no lock may be held.
pub(super) struct Removed<V> {
    _value: V,
    pub(super) terms: Terms,
}

pub(super) struct Segment<V> {
    slots: HashTable<Slot<V>>,
    /// With no gaps: the last one takes the place of one that goes.
    terms: Vec<Terms>,
    /// Where eviction looks next.
    hand: usize,
}

impl<V> Default for Segment<V> {
    fn default() -> Self {
        Self { slots: HashTable::new(), terms: Vec::new(), hand: 0 }
    }
}

impl<V> Segment<V> {
    /// A place has 32 bits.
    pub(super) const MOST: usize = u32::MAX as usize;

    #[inline(always)]
    pub(super) fn find(&self, hash: u64, arguments: &[u8]) -> Option<&Slot<V>> {
        let outline = Outline::of(arguments);
        self.slots.find(hash, |slot| {
            slot.outline == outline
                && (arguments.len() <= Outline::WHOLE
                    || *self.terms_of(slot).arguments == *arguments)
        })
    }

    #[inline]
    pub(super) fn terms_of(&self, slot: &Slot<V>) -> &Terms {
        &self.terms[slot.place as usize]
    }

    /// By place.
    pub(super) fn all_terms(&self) -> &[Terms] {
        &self.terms
    }

    /// The arguments must not be in it yet.
    pub(super) fn add(&mut self, value: V, terms: Terms) {
        let (hash, outline) = (terms.hash, Outline::of(&terms.arguments));
        let slot = Slot { outline, place: self.terms.len() as u32, pass: Pass::new(), value };
        self.terms.push(terms);
        self.slots.insert_unique(hash, slot, |slot| self.terms[slot.place as usize].hash);
    }

    pub(super) fn remove(&mut self, hash: u64, arguments: &[u8]) -> Option<Removed<V>> {
        self.remove_at(self.find(hash, arguments)?.place as usize)
    }

    pub(super) fn remove_at(&mut self, place: usize) -> Option<Removed<V>> {
        let hash = self.terms.get(place)?.hash;
        let (slot, _) = self.slots.find_entry(hash, is_at(place)).ok()?.remove();
        let terms = self.terms.swap_remove(place);
        if let Some(moved) = self.terms.get(place)
            && let Some(slot) = self.slots.find_mut(moved.hash, is_at(self.terms.len()))
        {
            slot.place = place as u32;
        }
        if self.terms.len() < self.terms.capacity() / 8 {
            self.terms.shrink_to_fit();
            self.slots.shrink_to_fit(|slot| self.terms[slot.place as usize].hash);
        }
        Some(Removed { _value: slot.value, terms })
    }

    /// Second chance: the first entry that has not been read since the hand last came by.
    pub(super) fn evict(&mut self) -> Option<Removed<V>> {
        loop {
            let place = if self.hand < self.terms.len() { self.hand } else { 0 };
            let terms = self.terms.get(place)?;
            self.hand = place + 1;
            let slot = self.slots.find(terms.hash, is_at(place))?;
            if !slot.pass.withdraw() || !terms.ticket.is_live() {
                return self.remove_at(place);
            }
        }
    }
}

fn is_at<V>(place: usize) -> impl Fn(&Slot<V>) -> bool {
    move |slot| slot.place as usize == place
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_tells_all_short_arguments_apart() {
        let mut all = Vec::new();
        for length in 0..=Outline::WHOLE {
            all.push(vec![0; length]);
            for (place, bit) in (0..length).flat_map(|place| (0..8).map(move |bit| (place, bit))) {
                let mut arguments = vec![0; length];
                arguments[place] = 1 << bit;
                all.push(arguments);
            }
        }
        for (one, other) in all.iter().flat_map(|one| all.iter().map(move |other| (one, other))) {
            assert_eq!(Outline::of(one) == Outline::of(other), one == other, "{one:?} {other:?}");
        }
    }
}
