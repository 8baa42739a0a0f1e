//! Records in the exact order in which they will be evicted.

use foldhash::fast::RandomState;
use hashlink::{LinkedHashMap, linked_hash_map::RawEntryMut};
use parking_lot::Mutex;

use super::Held;
use crate::{
    local::housekeeper::{BATCH, Pace},
    names::Name,
};

#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) bytes: usize,
    pub(super) entries: usize,
}

pub(super) struct Queue {
    /// The front goes first.
    records: LinkedHashMap<Name, Held, RandomState>,
    room: Room,
    bytes: usize,
    /// Where a sweep goes on after it has let go of the lock.
    bookmark: Option<Name>,
}

impl Queue {
    pub(super) fn new(room: Room) -> Self {
        Self { records: LinkedHashMap::default(), room, bytes: 0, bookmark: None }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Held> {
        self.records.get(key)
    }

    pub(super) fn send_to_back(&mut self, key: &str) {
        self.move_bookmark_past(key);
        self.records.to_back(key);
    }

    /// Puts `held` at the back, and hands what no longer fits to `evicted`. `held` itself stays,
    /// whatever its size.
    pub(super) fn push(&mut self, key: &Name, held: Held, mut evicted: impl FnMut(Name, Held)) {
        self.remove(key);
        self.bytes += held.weight(key);
        while (self.bytes > self.room.bytes || self.records.len() >= self.room.entries)
            && let Some((key, held)) = self.records.pop_front()
        {
            self.bytes -= held.weight(&key);
            if self.bookmark.as_ref() == Some(&key) {
                self.bookmark = self.first();
            }
            evicted(key, held);
        }
        self.records.insert(key.clone(), held);
    }

    pub(super) fn remove(&mut self, key: &str) {
        self.move_bookmark_past(key);
        if let Some(held) = self.records.remove(key) {
            self.bytes -= held.weight(key);
            held.leave(key, false);
        }
    }

    /// The bytes past its room, which only a single large record can take.
    pub(super) fn excess(&self) -> usize {
        self.bytes.saturating_sub(self.room.bytes)
    }

    pub(super) fn keys(&self, wanted: impl Fn(&Name, &Held) -> bool) -> Vec<Name> {
        let listed = self.records.iter().filter(|(key, held)| wanted(key, held));
        listed.map(|(key, _)| key.clone()).collect()
    }

    /// Visits every record that was there at the start: whatever moves or arrives goes behind them.
    pub(super) fn sweep(queue: &Mutex<Self>, is_dead: impl Fn(&Held) -> bool, pace: &mut Pace) {
        let batches = {
            let mut queue = queue.lock();
            queue.bookmark = queue.first();
            queue.records.len().div_ceil(BATCH)
        };
        for _ in 0..batches {
            queue.lock().sweep_batch(&is_dead);
            pace.breathe();
        }
        queue.lock().bookmark = None;
    }

    fn sweep_batch(&mut self, is_dead: impl Fn(&Held) -> bool) {
        for _ in 0..BATCH {
            let Some(key) = self.bookmark.clone() else { return };
            if self.get(&key).is_some_and(&is_dead) {
                self.remove(&key);
            } else {
                self.move_bookmark_past(&key);
            }
        }
    }

    fn first(&self) -> Option<Name> {
        self.records.front().map(|(key, _)| key.clone())
    }

    fn move_bookmark_past(&mut self, key: &str) {
        if self.bookmark.as_deref() == Some(key) {
            self.bookmark = match self.records.raw_entry_mut().from_key(key) {
                RawEntryMut::Occupied(entry) => {
                    entry.cursor_mut().peek_next().map(|(next, _)| next.clone())
                }
                RawEntryMut::Vacant(_) => None,
            };
        }
    }
}
