//! TinyLFU: moka, behind a small window. moka may turn a new key away at once, so the newest
//! records wait in the window, where they can be read and earn their place.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::fast::RandomState;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::{
    ENTRY_BYTES, Held,
    queue::{Queue, Room},
};
use crate::{
    local::housekeeper::{BATCH, Pace},
    names::Name,
};

/// The window has one part in this many.
const WINDOW_SHARE: usize = 100;

/// moka has one limit, on weight. To bound entries too, each weighs at least an equal share of it.
#[derive(Clone, Copy)]
enum Scale {
    Bytes,
    /// The bytes in one share.
    Shares(u64),
}

impl Scale {
    /// The weight of one share. It is not its bytes, which may not fit moka's 32 bits.
    const SHARE: u64 = 1024;

    fn weigh(self, bytes: usize) -> u64 {
        match self {
            Self::Bytes => bytes as u64,
            Self::Shares(share) => (bytes as u64 * Self::SHARE).div_ceil(share).max(Self::SHARE),
        }
    }
}

pub(super) struct TinyLfu {
    /// A key is here or in `main`, never both. Every write to `main` holds this lock.
    window: Mutex<Queue>,
    main: Cache<Name, Held, RandomState>,
    room: Room,
    scale: Scale,
    capacity: u64,
    /// What was given to moka since it last evicted: as weight, and in bytes.
    unsettled: AtomicUsize,
    unfreed: AtomicUsize,
}

impl TinyLfu {
    pub(super) fn new(all: Room) -> Self {
        let window =
            Room { bytes: all.bytes / WINDOW_SHARE, entries: (all.entries / WINDOW_SHARE).max(1) };
        let room = Room { bytes: all.bytes - window.bytes, entries: all.entries - window.entries };
        let (scale, capacity) = match room.bytes.checked_div(room.entries) {
            None => (Scale::Bytes, 0),
            // The bytes run out first.
            Some(..ENTRY_BYTES) => (Scale::Bytes, room.bytes as u64),
            Some(share) => {
                (Scale::Shares(share as u64), Scale::SHARE.saturating_mul(room.entries as u64))
            }
        };
        let main = Cache::builder()
            .max_capacity(capacity)
            .weigher(move |key: &Name, held: &Held| {
                scale.weigh(held.weight(key)).try_into().unwrap_or(u32::MAX)
            })
            .eviction_listener(|key, held, cause| held.leave(&key, cause.was_evicted()))
            .build_with_hasher(RandomState::default());
        let window = Mutex::new(Queue::new(window));
        let (unsettled, unfreed) = Default::default();
        Self { window, main, room, scale, capacity, unsettled, unfreed }
    }

    /// moka is asked first: that takes no lock, and counts the read even if it misses.
    pub(super) fn get(&self, key: &str) -> Option<Held> {
        self.main.get(key).or_else(|| {
            let waiting = self.window.lock().get(key).cloned();
            // It may have left the window in between.
            waiting.or_else(|| self.main.contains_key(key).then(|| self.main.get(key))?)
        })
    }

    pub(super) fn insert(&self, key: &Name, held: Held) {
        let mut window = self.window.lock();
        self.main.invalidate(key);
        window.push(key, held, |key, held| self.offer(key, held));
        if window.excess() > 0 {
            self.lend(window.excess());
        }
    }

    fn offer(&self, key: Name, held: Held) {
        let bytes = held.weight(&key);
        let weight = self.scale.weigh(bytes) as usize;
        self.main.insert(key, held);
        // Left alone, moka evicts every few dozen writes: past a limit on entries, and with large
        // values far past the budget.
        let unsettled = (self.unsettled.fetch_add(weight, Relaxed) + weight) as u64;
        if self.unfreed.fetch_add(bytes, Relaxed) + bytes > self.room.bytes / 20 {
            self.settle_and_free();
        } else if matches!(self.scale, Scale::Shares(_))
            && self.main.weighted_size() + unsettled > self.capacity
        {
            self.settle();
        }
    }

    /// Makes room in `main` for a record that is too large for the window. moka cannot be asked for
    /// its next victim, so any will do.
    fn lend(&self, bytes: usize) {
        self.settle();
        let needed = self.main.weighted_size() + self.scale.weigh(bytes);
        let mut over = needed.saturating_sub(self.capacity);
        if over == 0 {
            return;
        }
        for (key, held) in &self.main {
            self.main.invalidate(&**key);
            held.record.account.evicted();
            over = over.saturating_sub(self.scale.weigh(held.weight(&key)));
            if over == 0 {
                break;
            }
        }
        self.settle_and_free();
    }

    fn settle(&self) {
        self.unsettled.store(0, Relaxed);
        self.main.run_pending_tasks();
    }

    fn settle_and_free(&self) {
        self.unfreed.store(0, Relaxed);
        self.settle();
        // What moka evicts is freed two epochs later, and each flush moves the epoch on by one.
        (0..3).for_each(|_| crossbeam_epoch::pin().flush());
    }

    pub(super) fn remove(&self, key: &str) {
        let mut window = self.window.lock();
        window.remove(key);
        self.main.invalidate(key);
    }

    /// The window comes first, so that a record on its way out of it is seen twice and not never.
    pub(super) fn keys(&self, wanted: impl Fn(&Name, &Held) -> bool) -> Vec<Name> {
        let mut keys = self.window.lock().keys(&wanted);
        let listed = self.main.iter().filter(|(key, held)| wanted(key, held));
        keys.extend(listed.map(|(key, _)| Name::clone(&key)));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    pub(super) fn sweep(&self, is_dead: impl Fn(&Held) -> bool, pace: &mut Pace) {
        Queue::sweep(&self.window, &is_dead, pace);
        for (seen, (key, held)) in self.main.iter().enumerate() {
            if is_dead(&held) {
                let _no_writes = self.window.lock();
                // A newer record may have taken its place.
                if self.main.get(&**key).is_some_and(|current| is_dead(&current)) {
                    self.main.invalidate(&**key);
                }
            }
            if seen % BATCH == 0 {
                pace.breathe();
            }
        }
        let _no_writes = self.window.lock();
        self.settle_and_free();
    }
}
