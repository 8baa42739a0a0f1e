//! Making room in L1.
//!
//! Under TinyLFU the newest records wait in a window, where they can be read and earn their place.
//! One that leaves the window of a full cache stays only if it is more popular than the record that
//! would go instead. The strict policies have no window, and always evict the front.

use std::{collections::VecDeque, sync::atomic::Ordering::Relaxed};

use super::{
    Records,
    shard::{Key, Shard},
};
use crate::names::Name;

/// The window has one part in this many.
const WINDOW_SHARE: usize = 100;
/// How many records get their second chance before the next is taken as it is.
const LONGEST_SEARCH: usize = 32;
/// More uses than a scan or a long loop gives a key.
const POPULAR: u8 = 6;

#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) bytes: usize,
    pub(super) entries: usize,
}

pub(super) struct Newcomer {
    pub(super) name: Name,
    pub(super) hash: u64,
    pub(super) weight: usize,
}

/// What only the writer that is making room looks at.
#[derive(Default)]
pub(super) struct Evictor {
    /// The oldest first. Some may have gone since.
    window: VecDeque<Newcomer>,
    window_bytes: usize,
    /// The shard that gave the last victim.
    turn: usize,
}

impl Evictor {
    pub(super) fn welcome(&mut self, newcomer: Newcomer) {
        self.window_bytes += newcomer.weight;
        self.window.push_back(newcomer);
    }

    /// Evicts until the records fit. `newest` stays, whatever its size.
    pub(super) fn make_room(&mut self, records: &Records, newest: &str) {
        while let Some(Newcomer { name, hash, .. }) = self.overstayer(records.room) {
            if *name != *newest && records.is_over() {
                contest(records, Key { name: &name, hash }, newest);
            }
        }
        let mut shards_without_victim = 0;
        while records.is_over() && shards_without_victim < records.shards.len() {
            self.turn = (self.turn + 1) % records.shards.len();
            let mut shard = records.shards[self.turn].write();
            match victim(records, &mut shard, newest) {
                Some((name, hash)) => {
                    evict(&mut shard, Key { name: &name, hash });
                    shards_without_victim = 0;
                }
                None => shards_without_victim += 1,
            }
        }
    }

    fn overstayer(&mut self, room: Room) -> Option<Newcomer> {
        let is_full = self.window.len() > room.entries / WINDOW_SHARE
            || self.window_bytes > room.bytes / WINDOW_SHARE;
        let oldest = (is_full && self.window.len() > 1).then(|| self.window.pop_front())??;
        self.window_bytes -= oldest.weight;
        Some(oldest)
    }
}

/// Evicts `candidate`, or the records of its shard that it beats.
fn contest(records: &Records, candidate: Key<'_>, newest: &str) {
    let mut shard = records.shard(candidate).write();
    while records.is_over() && shard.get(candidate).is_some() {
        let Some((name, hash)) = victim(records, &mut shard, newest) else { return };
        let victim = Key { name: &name, hash };
        // The use that brought the candidate does not count. If it did, each key of a loop would
        // push out one whose turn is about to come.
        let uses = shard.sketch.estimate(candidate.hash);
        let wins = uses > shard.sketch.estimate(hash) + 1
            || shard.get(victim).is_some_and(|held| records.ageing.is_dead(&held.fate()));
        if !wins && uses >= POPULAR {
            // Collisions in the sketch can make a victim unbeatable, and it would keep everyone out.
            shard.send_to_back(victim, &records.ageing);
        }
        evict(&mut shard, if wins { victim } else { candidate });
    }
}

/// The first record but `newest` that has not been read since eviction last came by.
fn victim(records: &Records, shard: &mut Shard, newest: &str) -> Option<(Name, u64)> {
    for searched in 0.. {
        let (name, held) = shard.iter().find(|(name, _)| ***name != *newest)?;
        let (name, hash) = (name.clone(), held.hash);
        if searched == LONGEST_SEARCH || !held.used.load(Relaxed) {
            return Some((name, hash));
        }
        held.used.store(false, Relaxed);
        shard.send_to_back(Key { name: &name, hash }, &records.ageing);
    }
    None
}

fn evict(shard: &mut Shard, key: Key<'_>) {
    if let Some(held) = shard.remove(key) {
        held.record.account.evicted();
    }
}
