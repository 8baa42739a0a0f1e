use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use fastrand::Rng;

use super::{adaptive::LONGEST_SEARCH, *};

const KINDS: [Eviction; 3] = [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo];

/// A key, and how often its entry has moved.
type Address = (u32, u32);

struct Entry {
    node: NodeId,
    reads: Reads,
    weight: u32,
    moves: u32,
    is_dead: bool,
}

/// A table around a policy, which checks every answer that it gets.
struct Table {
    policy: Policy<Address>,
    entries: BTreeMap<u32, Entry>,
    looks: usize,
}

fn hash(key: u32) -> u32 {
    Rng::with_seed(key.into()).u32(..)
}

fn sight(entries: &BTreeMap<u32, Entry>, (key, moves): Address) -> Sighting {
    let entry = &entries[&key];
    assert_eq!(moves, entry.moves, "an old address");
    Sighting { reads: entry.reads.take(), hash: hash(key), is_dead: entry.is_dead }
}

impl Table {
    fn new(eviction: Eviction) -> Self {
        Self::around(Policy::new(eviction))
    }

    fn around(policy: Policy<Address>) -> Self {
        Self { policy, entries: BTreeMap::new(), looks: 0 }
    }

    fn read(&self, key: u32) -> bool {
        self.entries.get(&key).map(|entry| entry.reads.record(self.policy.clock())).is_some()
    }

    fn write(&mut self, key: u32, weight: u32) {
        if let Some(entry) = self.entries.get_mut(&key) {
            assert_eq!(self.policy.replace(entry.node, weight, &entry.reads), entry.weight);
            (entry.weight, entry.is_dead) = (weight, false);
        } else {
            let (node, reads) = self.policy.insert(hash(key), weight, (key, 0));
            self.entries.insert(key, Entry { node, reads, weight, moves: 0, is_dead: false });
        }
    }

    fn relocate(&mut self, key: u32) {
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.moves += 1;
            self.policy.relocate(entry.node, (key, entry.moves));
        }
    }

    fn remove(&mut self, key: u32) {
        if let Some(entry) = self.entries.remove(&key) {
            assert_eq!(self.policy.remove(entry.node), entry.weight);
        }
    }

    fn node(&self, key: Option<u32>) -> Option<NodeId> {
        Some(self.entries.get(&key?)?.node)
    }

    fn oldest(&mut self, spare: Option<u32>) -> Option<u64> {
        self.policy.oldest(self.node(spare), |address| sight(&self.entries, address))
    }

    fn evict(&mut self, pressure: Pressure, spare: Option<u32>) -> Option<u32> {
        let victim = self.policy.evict(pressure, self.node(spare), |address| {
            self.looks += 1;
            sight(&self.entries, address)
        });
        let Some(((key, moves), weight)) = victim else {
            assert!(self.entries.keys().all(|&key| Some(key) == spare), "no victim was found");
            return None;
        };
        assert_ne!(Some(key), spare);
        let entry = self.entries.remove(&key).expect("a victim that is not held");
        assert_eq!((moves, weight), (entry.moves, entry.weight));
        Some(key)
    }

    /// Reads `keys` through a cache of `limit` entries, and counts the hits.
    fn hits(&mut self, limit: usize, keys: impl IntoIterator<Item = u32>) -> usize {
        let mut hits = 0;
        for key in keys {
            if self.read(key) {
                hits += 1;
                continue;
            }
            self.write(key, 0);
            while self.policy.len() > limit {
                self.evict(Pressure::Entries, Some(key));
            }
        }
        hits
    }

    /// The same with a limit on the weight, where keys weigh from 100 to 1,900.
    fn weighted_hits(&mut self, limit: u64, keys: impl IntoIterator<Item = u32>) -> usize {
        let mut hits = 0;
        for key in keys {
            if self.read(key) {
                hits += 1;
                continue;
            }
            self.write(key, 100 + hash(key) % 1801);
            while self.policy.weight() > limit {
                self.evict(Pressure::Weight, Some(key));
            }
        }
        hits
    }

    fn history_bytes(&self) -> usize {
        match &self.policy.order {
            Order::Adaptive(order) => order.history_bytes(),
            Order::Exact(_) => 0,
        }
    }

    fn check(&self) {
        let len = self.entries.len();
        assert_eq!(self.policy.len(), len);
        let weights = self.entries.values().map(|entry| u64::from(entry.weight));
        assert_eq!(self.policy.weight(), weights.sum::<u64>());
        // The smallest history is one bucket, which is the share of three entries.
        let shares = if len == 0 { 0 } else { len.max(3) };
        assert!(self.history_bytes() <= shares * Policy::<Address>::HISTORY_BYTES);
    }
}

fn passes(count: usize, keys: std::ops::Range<u32>) -> impl Iterator<Item = u32> {
    std::iter::repeat_n(keys, count).flatten()
}

/// Each key is read once more, `gap` new keys later, and then never.
fn read_again_soon(keys: std::ops::Range<u32>, gap: u32) -> impl Iterator<Item = u32> {
    (keys.start + gap..keys.end).flat_map(move |key| [key, key - gap])
}

/// About Zipf's law with an exponent of 1.
fn popular(seed: u64, count: usize, keys: u32) -> impl Iterator<Item = u32> {
    let mut rng = Rng::with_seed(seed);
    (0..count).map(move |_| f64::from(keys).powf(rng.f64()) as u32)
}

#[test]
fn invariants_hold_under_random_operations() {
    for (seed, eviction) in (0..60).flat_map(|seed| KINDS.map(|kind| (seed, kind))) {
        println!("seed {seed}, {eviction:?}");
        let mut rng = Rng::with_seed(seed);
        let mut table = Table::new(eviction);
        let heaviest = [0, 1, 100, 5000, u32::MAX][seed as usize % 5];
        let mut operations = 0;
        for _ in 0..4 {
            let most_entries = [1, 2, 3, 10, 50, 150][rng.usize(..6)];
            let most_weight = u64::from(heaviest) * rng.u64(1..60);
            for _ in 0..400 {
                let key = rng.u32(..most_entries * 3);
                operations += 1;
                match rng.u8(..20) {
                    0 => table.remove(key),
                    1 => table.relocate(key),
                    2 => _ = table.entries.entry(key).and_modify(|entry| entry.is_dead = true),
                    3..10 => _ = table.read(key),
                    _ => table.write(key, rng.u32(..=heaviest) >> rng.u32(..4)),
                }
                while table.policy.len() > most_entries as usize {
                    table.evict(Pressure::Entries, Some(key)).unwrap();
                }
                while table.policy.weight() > most_weight {
                    table.evict(Pressure::Weight, Some(key)).unwrap();
                }
                table.check();
            }
        }
        assert!(table.looks <= 3 * operations, "{} looks", table.looks);
        while table.evict(Pressure::Weight, None).is_some() {
            table.check();
        }
        assert_eq!(table.policy.len(), 0);
    }
}

#[test]
fn lru_and_fifo_match_a_list_across_siblings() {
    for (seed, eviction) in (0..40).flat_map(|seed| [(seed, Eviction::Lru), (seed, Eviction::Fifo)])
    {
        let mut rng = Rng::with_seed(seed);
        let first = Table::new(eviction);
        let mut tables = [Table::around(first.policy.sibling()), first];
        let mut list: Vec<u32> = Vec::new();
        let keys = rng.u32(2..200);
        for _ in 0..1000 {
            let key = rng.u32(..keys);
            let table = &mut tables[key as usize % 2];
            match rng.u8(..10) {
                0 => {
                    table.remove(key);
                    list.retain(|&held| held != key);
                }
                1..4 => {
                    if table.read(key) && eviction == Eviction::Lru {
                        list.retain(|&held| held != key);
                        list.push(key);
                    }
                }
                4..8 => {
                    table.write(key, 1);
                    list.retain(|&held| held != key);
                    list.push(key);
                }
                _ => {
                    let spare = if rng.bool() { list.first().copied() } else { Some(key) };
                    let victim = (0..2)
                        .filter_map(|side| Some((tables[side].oldest(spare)?, side)))
                        .min()
                        .and_then(|(_, side)| tables[side].evict(Pressure::Entries, spare));
                    let expected = list.iter().position(|&held| Some(held) != spare);
                    assert_eq!(victim, expected.map(|at| list.remove(at)), "{seed}, {eviction:?}");
                }
            }
        }
    }
}

#[test]
fn an_eviction_ends_although_hits_keep_arriving() {
    for eviction in KINDS {
        let mut table = Table::new(eviction);
        table.hits(500, read_again_soon(0..3000, 100));
        let clock = Arc::clone(table.policy.clock());
        let most = if eviction == Eviction::Lru { 500 } else { 2 * LONGEST_SEARCH };
        while table.policy.len() > 0 {
            let mut looks = 0;
            let victim = table.policy.evict(Pressure::Entries, None, |address| {
                looks += 1;
                table.entries[&address.0].reads.record(&clock);
                sight(&table.entries, address)
            });
            assert!(victim.is_some() && looks <= most, "{looks} looks under {eviction:?}");
        }
    }
}

#[test]
fn hits_from_another_thread_lose_no_entry() {
    for eviction in KINDS {
        let mut policy = Policy::new(eviction);
        let reads: Vec<_> = (0..500).map(|key| policy.insert(hash(key), 1, key).1).collect();
        let (clock, is_done) = (Arc::clone(policy.clock()), AtomicBool::new(false));
        let look = |key: u32| Sighting {
            reads: reads[key as usize].take(),
            hash: hash(key),
            is_dead: false,
        };
        let mut victims: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    reads.iter().for_each(|reads| reads.record(&clock));
                }
            });
            let victims = std::iter::from_fn(|| policy.evict(Pressure::Entries, None, look));
            let victims = victims.map(|(key, _)| key).collect();
            is_done.store(true, Relaxed);
            victims
        });
        victims.sort_unstable();
        assert!(victims.into_iter().eq(0..500));
    }
}

#[test]
fn a_hot_key_is_stamped_once_in_a_tick() {
    let mut table = Table::new(Eviction::TinyLfu);
    table.hits(1000, 0..1000);
    for _ in 0..100 {
        table.read(0);
    }
    assert_eq!(reads::count(table.entries[&0].reads.take()), 1);
    let before = table.policy.clock().time();
    table.hits(1000, 1000..2000);
    assert!(table.policy.clock().time() - before <= 32);
}

#[test]
fn a_node_is_small_and_history_waits_for_an_eviction() {
    assert_eq!(Policy::<Address>::NODE_BYTES, 24);
    assert_eq!(Policy::<Address>::HISTORY_BYTES, 24);
    let mut table = Table::new(Eviction::TinyLfu);
    table.hits(100, 0..100);
    table.remove(0);
    assert_eq!(table.history_bytes(), 0);
}

#[test]
fn a_dead_entry_goes_however_often_it_was_read() {
    for eviction in KINDS {
        let mut table = Table::new(eviction);
        table.hits(10, (0..10).chain(passes(5, 0..1)));
        table.entries.get_mut(&0).unwrap().is_dead = true;
        assert_eq!(table.evict(Pressure::Entries, None), Some(0));
    }
}

#[test]
fn a_scan_leaves_the_keys_that_were_read() {
    let mut table = Table::new(Eviction::TinyLfu);
    table.hits(100, (0..100).chain(passes(8, 0..50)).chain(100..400));
    assert!((0..50).filter(|&key| table.read(key)).count() >= 45);
}

#[test]
fn part_of_a_loop_stays_until_other_keys_take_over() {
    let mut table = Table::new(Eviction::TinyLfu);
    table.hits(500, passes(4, 0..2000));
    assert!(table.hits(500, 0..2000) >= 480);
    table.hits(500, passes(3, 5000..5300));
    assert!(table.hits(500, 5000..5300) >= 290);
}

#[test]
fn a_loop_longer_than_the_history_displaces_idle_keys() {
    let mut table = Table::new(Eviction::TinyLfu);
    table.hits(200, passes(3, 0..200).chain(passes(20, 1000..2000)));
    assert!(table.hits(200, 1000..2000) >= 150);
}

#[test]
fn keys_that_are_read_again_soon_hit_as_under_lru() {
    for gap in [1, 5, 20, 50, 95] {
        let keys = || read_again_soon(0..5000, gap);
        let [ours, lru, _] = KINDS.map(|kind| Table::new(kind).hits(200, keys()));
        assert!(ours + 150 >= lru, "{ours} against {lru} at a gap of {gap}");
        let [ours, lru, _] = KINDS.map(|kind| Table::new(kind).weighted_hits(200_000, keys()));
        assert!(ours + 150 >= lru, "{ours} against {lru} at a gap of {gap}, by weight");
    }
}

#[test]
fn popular_keys_hit_more_than_under_lru() {
    let keys = || popular(1, 20_000, 10_000);
    let [ours, lru, _] = KINDS.map(|kind| Table::new(kind).hits(200, keys()));
    assert!(ours >= lru + 1200, "{ours} against {lru}");
    let [ours, lru, _] = KINDS.map(|kind| Table::new(kind).weighted_hits(200_000, keys()));
    assert!(ours >= lru + 1200, "{ours} against {lru}, by weight");
}

#[test]
fn the_window_follows_a_change_of_phase_both_ways() {
    for (gap, length) in [(20, 240), (95, 240), (50, 400), (95, 400)] {
        let mut table = Table::new(Eviction::TinyLfu);
        for start in [10_000, 20_000, 30_000] {
            let hits = table.hits(200, read_again_soon(start..start + 2000, gap));
            assert!(hits >= 1400, "{hits} at a gap of {gap}");
            table.hits(200, passes(10, 0..length));
            let hits = table.hits(200, 0..length);
            assert!(hits >= 180, "{hits} in a loop of {length}, after a gap of {gap}");
        }
    }
}

#[test]
fn the_smallest_caches_keep_a_hot_key() {
    for limit in 2..10 {
        let mut table = Table::new(Eviction::TinyLfu);
        let hits = table.hits(limit, (1..=500).flat_map(|key| [key, 0]));
        assert!(hits >= 490, "{hits} at a limit of {limit}");
    }
}
