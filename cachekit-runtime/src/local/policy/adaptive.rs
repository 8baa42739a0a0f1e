//! The adaptive policy: LIRS's rule of admission, between two queues that are sized as in ARC.
//!
//! A new key waits in the *window*, a FIFO queue. At its front the key moves on to the *main* queue
//! if it is still being read, and is evicted otherwise. The main queue is a CLOCK, in which reads
//! buy an entry further laps. An evicted key leaves a ghost with the time of its last use.
//!
//! A key that comes back enters the main queue only if it was last used after that queue's next
//! victim was. No key of a loop passes this test, so the cache keeps a fixed part of the loop where
//! LRU would keep none. A key that does pass it may be one that LRU would have kept.
//!
//! The ghosts also move the border. A key that the window has just dropped, and that passes the
//! test, grows the window. A key that the main queue has just dropped shrinks it. So the window
//! stays at 1% where popularity is what counts, and takes up to 99% where keys are read again soon
//! and then never.
//!
//! Time is counted in inserts. A *turnover* is as many of them as there are entries.

use super::{
    NodeId, Pressure, ReadClock, Reads, Sighting,
    history::{Ghost, History, Origin},
    queue::{Node, Queue},
    reads,
    slab::Slab,
};

/// A hot entry is written to once in a tick.
const TICKS_PER_TURNOVER: usize = 32;
const LEAST_WINDOW: f64 = 0.01;
const MOST_WINDOW: f64 = 0.99;
/// The most laps that an entry can have in hand.
const MOST_LAPS: u8 = 4;
/// For how many turnovers a ghost of the window speaks for a larger window. Any longer, and no
/// window would have held the key.
const WINDOW_REACH: f64 = 1.0;
/// The same for the main queue. Shorter, because a key that it keeps longer is not always read.
const MAIN_REACH: f64 = 0.75;
/// Each queue counts as giving at least this part of the victims, to bound a step of the border.
const LEAST_VICTIMS: f64 = 0.001;
/// How many entries of each queue one eviction looks at.
pub(super) const LONGEST_SEARCH: usize = 64;

#[derive(Clone, Copy)]
enum Place {
    Window { has_returned: bool },
    Main { laps: u8 },
}

struct Victim {
    id: NodeId,
    sighting: Sighting,
}

pub(super) struct Adaptive<T> {
    nodes: Slab<Node<T, Place>>,
    window: Queue,
    main: Queue,
    history: History,
    /// The part of the cache that the window should have.
    window_share: f64,
    /// The part of the last turnover's victims that the main queue gave.
    main_victims: f64,
    /// The last use of the main queue's next victim.
    horizon: u64,
    /// When an entry was last found to have been read in the window.
    last_window_hit: u64,
    inserts_until_tick: usize,
    /// That of the last eviction.
    unit: Pressure,
}

impl<T: Copy> Adaptive<T> {
    pub(super) const NODE_BYTES: usize = size_of::<Node<T, Place>>();

    pub(super) fn new() -> Self {
        Self {
            nodes: Slab::new(),
            window: Queue::EMPTY,
            main: Queue::EMPTY,
            history: History::default(),
            window_share: LEAST_WINDOW,
            main_victims: 0.5,
            horizon: 0,
            last_window_hit: 0,
            inserts_until_tick: 0,
            unit: Pressure::Entries,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.window.len() + self.main.len()
    }

    pub(super) fn weight(&self) -> u64 {
        self.window.weight() + self.main.weight()
    }

    #[inline]
    pub(super) fn insert(
        &mut self,
        clock: &ReadClock,
        hash: u32,
        weight: u32,
        address: T,
    ) -> (NodeId, Reads) {
        if self.inserts_until_tick == 0 {
            self.inserts_until_tick = self.inserts_per_tick();
            clock.advance();
        }
        self.inserts_until_tick -= 1;
        let now = clock.time();
        // Until the cache is full there is room for everything in the main queue.
        let place =
            if self.history.is_kept() { self.admit(hash, now) } else { Place::Main { laps: 0 } };
        let id = self.nodes.insert(Node::new(address, weight, place));
        let (queue, nodes) = self.queue_of(id);
        queue.push_back(nodes, id);
        (id, Reads::unread(now))
    }

    pub(super) fn reweigh(&mut self, id: NodeId, weight: u32) -> u32 {
        let (queue, nodes) = self.queue_of(id);
        queue.reweigh(&mut nodes[id], weight)
    }

    pub(super) fn relocate(&mut self, id: NodeId, address: T) {
        self.nodes[id].address = address;
    }

    pub(super) fn remove(&mut self, id: NodeId) -> (T, u32) {
        let removed = (self.nodes[id].address, self.nodes[id].weight());
        let (queue, nodes) = self.queue_of(id);
        queue.unlink(nodes, id);
        self.nodes.remove(id);
        if self.len() == 0 {
            *self = Self::new();
        } else if self.history.is_kept() {
            self.history.fit(self.len());
        }
        removed
    }

    pub(super) fn evict(
        &mut self,
        clock: &ReadClock,
        pressure: Pressure,
        spare: Option<NodeId>,
        mut look: impl FnMut(T) -> Sighting,
    ) -> Option<(T, u32)> {
        let now = clock.time();
        self.unit = pressure;
        let of_window = self.search_window(now, spare, &mut look);
        // Also when the window has a victim, to keep the horizon up to date.
        let of_main = self.search_main(spare, &mut look);
        let Victim { id, sighting } = match (of_window, of_main) {
            (Some(_), Some(victim)) if victim.sighting.is_dead => victim,
            (Some(victim), _) | (None, Some(victim)) => victim,
            (None, None) => {
                let id = self.window.front(&self.nodes, spare)?;
                Victim { id, sighting: look(self.nodes[id].address) }
            }
        };
        // No size of either queue would have saved a dead entry.
        if !sighting.is_dead {
            self.remember(self.nodes[id].state, sighting, now);
        }
        Some(self.remove(id))
    }

    /// Where a key goes, once the cache has been full.
    fn admit(&mut self, hash: u32, now: u64) -> Place {
        let Some(ghost) = self.history.take(hash, now) else {
            return Place::Window { has_returned: false };
        };
        let beats_victim = ghost.last_use > self.horizon;
        let step = self.window_step(ghost, beats_victim, now) / self.len() as f64;
        self.window_share = (self.window_share + step).clamp(LEAST_WINDOW, MOST_WINDOW);
        // This is how the main queue takes up the room that the window has lost.
        let main_has_room = self.window_excess() > self.size() / self.len() as f64;
        if beats_victim || main_has_room {
            Place::Main { laps: if ghost.origin == Origin::Main { MOST_LAPS - 1 } else { 0 } }
        } else {
            Place::Window { has_returned: true }
        }
    }

    /// By how many entries the return of a key grows the window.
    fn window_step(&self, ghost: Ghost, beats_victim: bool, now: u64) -> f64 {
        let inserts = (now - ghost.evicted_at) as f64 * self.inserts_per_tick() as f64;
        let turnovers = inserts / self.len() as f64;
        // The queue that evicts less has fewer ghosts, so each of them counts for more.
        let step = |own: f64| ((1.0 - own) / own).max(1.0);
        match ghost.origin {
            Origin::Main if turnovers < MAIN_REACH => -step(self.main_victims),
            Origin::Main => 0.0,
            _ if beats_victim && turnovers < WINDOW_REACH => step(1.0 - self.main_victims),
            // A loop evicts nothing from the main queue, and only runs through the window in vain.
            Origin::WindowAgain if !beats_victim && ghost.evicted_at > self.last_window_hit => -1.0,
            _ => 0.0,
        }
    }

    /// Moves entries on to the main queue until the window has its size or has a victim.
    fn search_window(
        &mut self,
        now: u64,
        spare: Option<NodeId>,
        look: &mut impl FnMut(T) -> Sighting,
    ) -> Option<Victim> {
        for _ in 0..LONGEST_SEARCH {
            if self.window_excess() <= 0.0 {
                break;
            }
            let id = self.window.front(&self.nodes, spare)?;
            let sighting = look(self.nodes[id].address);
            let count = reads::count(sighting.reads);
            if count == 0 || sighting.is_dead {
                return Some(Victim { id, sighting });
            }
            self.last_window_hit = now;
            // One read, early in a long stay, is the mark of a key that is done with.
            let idle = now.saturating_sub(reads::last_use(sighting.reads)) as f64;
            let stay = self.window_share * TICKS_PER_TURNOVER as f64;
            let is_new = matches!(self.nodes[id].state, Place::Window { has_returned: false });
            if is_new && count == 1 && idle > 1.0 + stay / 3.0 {
                return Some(Victim { id, sighting });
            }
            self.send_to_main(id, 0);
        }
        None
    }

    /// Turns the clock to an entry that has no laps left. It stays at the front.
    fn search_main(
        &mut self,
        spare: Option<NodeId>,
        look: &mut impl FnMut(T) -> Sighting,
    ) -> Option<Victim> {
        // A large window shows that old reads say little.
        let most_laps = if self.window_share > 0.5 { 1 } else { MOST_LAPS };
        for searched in 1..=LONGEST_SEARCH {
            let id = self.main.front(&self.nodes, spare)?;
            let sighting = look(self.nodes[id].address);
            if sighting.is_dead {
                return Some(Victim { id, sighting });
            }
            let Place::Main { laps } = self.nodes[id].state else { unreachable!() };
            let laps = (laps + reads::count(sighting.reads)).min(most_laps);
            if laps == 0 || searched == LONGEST_SEARCH {
                self.nodes[id].state = Place::Main { laps };
                self.horizon = reads::last_use(sighting.reads);
                return Some(Victim { id, sighting });
            }
            self.send_to_main(id, laps - 1);
        }
        None
    }

    fn remember(&mut self, place: Place, sighting: Sighting, now: u64) {
        let origin = match place {
            Place::Window { has_returned: false } => Origin::Window,
            Place::Window { has_returned: true } => Origin::WindowAgain,
            Place::Main { .. } => Origin::Main,
        };
        let is_main = f64::from(origin == Origin::Main);
        let mean = self.main_victims + (is_main - self.main_victims) / self.len() as f64;
        self.main_victims = mean.clamp(LEAST_VICTIMS, 1.0 - LEAST_VICTIMS);
        if !self.history.is_kept() {
            self.history.fit(self.len());
        }
        let last_use = reads::last_use(sighting.reads);
        self.history.add(sighting.hash, Ghost { origin, last_use, evicted_at: now });
    }

    fn send_to_main(&mut self, id: NodeId, laps: u8) {
        let (queue, nodes) = self.queue_of(id);
        queue.unlink(nodes, id);
        self.nodes[id].state = Place::Main { laps };
        self.main.push_back(&mut self.nodes, id);
    }

    fn queue_of(&mut self, id: NodeId) -> (&mut Queue, &mut Slab<Node<T, Place>>) {
        match self.nodes[id].state {
            Place::Window { .. } => (&mut self.window, &mut self.nodes),
            Place::Main { .. } => (&mut self.main, &mut self.nodes),
        }
    }

    fn size(&self) -> f64 {
        (self.window.size(self.unit) + self.main.size(self.unit)) as f64
    }

    fn window_excess(&self) -> f64 {
        self.window.size(self.unit) as f64 - self.window_share * self.size()
    }

    fn inserts_per_tick(&self) -> usize {
        self.len() / TICKS_PER_TURNOVER + 1
    }

    #[cfg(test)]
    pub(super) fn history_bytes(&self) -> usize {
        self.history.bytes()
    }
}
