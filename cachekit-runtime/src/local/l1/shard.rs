//! The records that share one lock, in the order in which eviction comes by.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashlink::{
    LinkedHashMap,
    linked_hash_map::{RawEntryMut, RawOccupiedEntryMut},
};

use super::{record::Held, sketch::Sketch};
use crate::{
    local::{ageing::Ageing, housekeeper::BATCH},
    names::Name,
};

/// A key with its hash, which is only worked out once.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub(super) name: &'a str,
    pub(super) hash: u64,
}

pub(super) struct Shard {
    /// The front goes first.
    records: LinkedHashMap<Name, Held, RandomState>,
    pub(super) sketch: Sketch,
    /// Where a sweep goes on after it has let go of the lock.
    bookmark: Option<Name>,
}

impl Shard {
    /// `hasher` is what made the hash of each [`Key`].
    pub(super) fn new(hasher: RandomState) -> Self {
        Self { records: LinkedHashMap::with_hasher(hasher), sketch: Sketch::new(), bookmark: None }
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Name, &Held)> {
        self.records.iter()
    }

    pub(super) fn get(&self, key: Key<'_>) -> Option<&Held> {
        let found = self.records.raw_entry().from_key_hashed_nocheck(key.hash, key.name);
        found.map(|(_, held)| held)
    }

    /// Puts `held` at the back. `true` if it replaces an older record.
    pub(super) fn push(&mut self, name: &Name, held: Held) -> bool {
        let key = Key { name, hash: held.hash };
        let replaces = self.remove(key).is_some();
        held.record.account.entered(held.record.weight(name));
        if let RawEntryMut::Vacant(place) =
            self.records.raw_entry_mut().from_key_hashed_nocheck(key.hash, key.name)
        {
            place.insert_hashed_nocheck(key.hash, name.clone(), held);
        }
        replaces
    }

    pub(super) fn remove(&mut self, key: Key<'_>) -> Option<Held> {
        let (_, held) = self.about_to_move(key)?.remove_entry();
        held.record.account.left(held.record.weight(key.name));
        Some(held)
    }

    pub(super) fn send_to_back(&mut self, key: Key<'_>, ageing: &Ageing) {
        let is_sweeping = self.bookmark.is_some();
        let Some(mut entry) = self.about_to_move(key) else { return };
        entry.to_back();
        if is_sweeping {
            // The sweep may end before it gets there.
            ageing.stored(&entry.get().fate());
        }
    }

    /// The number of batches that cover the records of this moment.
    pub(super) fn begin_sweep(&mut self) -> usize {
        self.bookmark = self.records.front().map(|(name, _)| name.clone());
        self.len().div_ceil(BATCH)
    }

    pub(super) fn sweep_batch(&mut self, is_dead: impl Fn(&Held) -> bool) {
        for _ in 0..BATCH {
            let Some(name) = self.bookmark.clone() else { return };
            let key = Key { name: &name, hash: self.records.hasher().hash_one(&name) };
            if self.get(key).is_some_and(&is_dead) {
                self.remove(key);
            } else {
                self.about_to_move(key);
            }
        }
    }

    pub(super) fn end_sweep(&mut self) {
        self.bookmark = None;
        if self.len() < self.records.capacity() / 8 {
            self.records.shrink_to_fit();
        }
    }

    /// The entry of `key`, with the bookmark moved past it.
    fn about_to_move(
        &mut self,
        key: Key<'_>,
    ) -> Option<RawOccupiedEntryMut<'_, Name, Held, RandomState>> {
        if self.bookmark.as_deref() == Some(key.name) {
            let next = |entry: RawOccupiedEntryMut<'_, Name, _, _>| {
                entry.cursor_mut().peek_next().map(|(name, _)| name.clone())
            };
            self.bookmark = self.entry(key).and_then(next);
        }
        self.entry(key)
    }

    fn entry(&mut self, key: Key<'_>) -> Option<RawOccupiedEntryMut<'_, Name, Held, RandomState>> {
        match self.records.raw_entry_mut().from_key_hashed_nocheck(key.hash, key.name) {
            RawEntryMut::Occupied(entry) => Some(entry),
            RawEntryMut::Vacant(_) => None,
        }
    }
}
