//! The entries of one table, side by side with no gaps, and the hash index that finds them.
//!
//! The index holds only hashes and places. So growing it moves no entry, and the entries that were
//! stored last, which a recursion reads next, are next to each other.

use hashbrown::HashTable;

use crate::{
    local::{
        key::{Key, KeyRef, widen},
        policy::{NodeId, Reads},
        terms::Terms,
    },
    ticket::Pass,
};

/// All that a plain hit reads.
pub(super) struct Slot<V> {
    pub(super) key: Key,
    pub(super) pass: Pass,
    pub(super) reads: Reads,
    pub(super) value: V,
}

/// The rest of an entry.
pub(super) struct Meta {
    pub(super) terms: Terms,
    pub(super) hash: u32,
    pub(super) node: NodeId,
}

struct Link {
    hash: u32,
    place: u32,
}

pub(super) struct Entries<V> {
    index: HashTable<Link>,
    slots: Vec<Slot<V>>,
    metas: Vec<Meta>,
}

impl<V> Entries<V> {
    /// What an entry costs here. The vectors have up to a sixth to spare, and the index
    /// about as many free buckets as used ones.
    pub(super) const ENTRY_BYTES: usize =
        (size_of::<Slot<V>>() + size_of::<Meta>()) * 9 / 8 + 2 * (size_of::<Link>() + 1);

    pub(super) fn new() -> Self {
        Self { index: HashTable::new(), slots: Vec::new(), metas: Vec::new() }
    }

    #[inline(always)]
    pub(super) fn find(&self, hash: u32, key: KeyRef<'_>) -> Option<(usize, &Slot<V>)> {
        for link in self.index.iter_hash(widen(hash)) {
            if link.hash == hash
                && let Some(slot) = self.slots.get(link.place as usize)
                && slot.key.is(key)
            {
                return Some((link.place as usize, slot));
            }
        }
        None
    }

    /// By place.
    #[inline(always)]
    pub(super) fn slots(&self) -> &[Slot<V>] {
        &self.slots
    }

    /// By place.
    #[inline]
    pub(super) fn metas(&self) -> &[Meta] {
        &self.metas
    }

    pub(super) fn get_mut(&mut self, place: usize) -> (&mut Slot<V>, &mut Meta) {
        (&mut self.slots[place], &mut self.metas[place])
    }

    /// Puts an entry at the last place. Its key must not be there yet.
    pub(super) fn push(&mut self, slot: Slot<V>, meta: Meta) {
        let place = self.slots.len();
        if place == self.slots.capacity() {
            // Doubling would leave too much of the budget unused.
            self.slots.reserve_exact(place / 6 + 1);
            self.metas.reserve_exact(place / 6 + 1);
        }
        let link = Link { hash: meta.hash, place: place as u32 };
        self.index.insert_unique(widen(link.hash), link, |link| widen(link.hash));
        self.slots.push(slot);
        self.metas.push(meta);
    }

    /// The last entry takes its place.
    pub(super) fn swap_remove(&mut self, place: usize) -> (Slot<V>, Meta) {
        let is_at = |place: usize| move |link: &Link| link.place as usize == place;
        let (slot, meta) = (self.slots.swap_remove(place), self.metas.swap_remove(place));
        if let Ok(link) = self.index.find_entry(widen(meta.hash), is_at(place)) {
            link.remove();
        }
        let length = self.slots.len();
        if let Some(moved) = self.metas.get(place)
            && let Some(link) = self.index.find_mut(widen(moved.hash), is_at(length))
        {
            link.place = place as u32;
        }
        if length + length / 2 + 4 < self.slots.capacity() {
            let room = length + length / 8;
            self.slots.shrink_to(room);
            self.metas.shrink_to(room);
            self.index.shrink_to(room, |link| widen(link.hash));
        }
        (slot, meta)
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = (Slot<V>, Meta)> {
        self.index.clear();
        self.slots.drain(..).zip(self.metas.drain(..))
    }
}
