//! The adaptive policy: LIRS over two clocks, with a window that ghosts resize.

use super::{
    NodeId, Pressure, ReadClock, Reads, Sighting,
    history::{Ghost, History},
    queue::{Node, Queue},
    reads,
    slab::Slab,
};

const TICKS_PER_TURNOVER: usize = 64;
const LONGEST_SEARCH: usize = 64;

#[derive(Clone, Copy)]
struct State {
    is_main: bool,
    was_reused: bool,
}

pub(super) struct Adaptive<T> {
    nodes: Slab<Node<T, State>>,
    /// The window, then the main queue.
    queues: [Queue; 2],
    history: History,
    window_share: f64,
    horizon: u32,
    until_tick: usize,
}

impl<T: Copy> Adaptive<T> {
    pub(super) const NODE_BYTES: usize = size_of::<Node<T, State>>();

    pub(super) fn new() -> Self {
        Self {
            nodes: Slab::new(),
            queues: [Queue::EMPTY; 2],
            history: History::default(),
            window_share: 0.01,
            horizon: 0,
            until_tick: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.queues[0].len() + self.queues[1].len()
    }

    pub(super) fn weight(&self) -> u64 {
        self.queues[0].weight() + self.queues[1].weight()
    }

    #[inline]
    pub(super) fn insert(
        &mut self,
        clock: &ReadClock,
        hash: u32,
        weight: u32,
        address: T,
    ) -> (NodeId, Reads) {
        if self.until_tick == 0 {
            self.until_tick = self.len() / TICKS_PER_TURNOVER + 1;
            clock.advance();
        }
        self.until_tick -= 1;
        let mut state = State { is_main: self.history.is_unused(), was_reused: false };
        if !state.is_main
            && let Some(ghost) = self.history.take(hash)
        {
            state = State {
                is_main: ghost.last_use.wrapping_sub(self.horizon) as i32 > 0,
                was_reused: true,
            };
            let step = if ghost.was_reused { -1.0 } else { f64::from(u8::from(state.is_main)) };
            self.window_share = (self.window_share + step / self.len() as f64).clamp(0.01, 0.99);
        }
        let id = self.nodes.insert(Node::new(address, weight, state));
        self.queues[usize::from(state.is_main)].push_back(&mut self.nodes, id);
        (id, Reads::unread(clock.time()))
    }

    pub(super) fn reweigh(&mut self, id: NodeId, weight: u32) -> u32 {
        let node = &mut self.nodes[id];
        self.queues[usize::from(node.state.is_main)].reweigh(node, weight)
    }

    pub(super) fn relocate(&mut self, id: NodeId, address: T) {
        self.nodes[id].address = address;
    }

    pub(super) fn remove(&mut self, id: NodeId) -> (T, u32) {
        let node = &self.nodes[id];
        let removed = (node.address, node.weight());
        self.queues[usize::from(node.state.is_main)].unlink(&mut self.nodes, id);
        self.nodes.remove(id);
        if self.len() == 0 {
            *self = Self::new();
        }
        removed
    }

    pub(super) fn evict(
        &mut self,
        pressure: Pressure,
        spare: Option<NodeId>,
        mut look: impl FnMut(T) -> Sighting,
    ) -> Option<(T, u32)> {
        self.history.fit(self.len());
        let size = self.queues[0].size(pressure) + self.queues[1].size(pressure);
        let mut searched = 0;
        loop {
            searched += 1;
            let [window, main] = [0, 1].map(|queue| self.queues[queue].front(&self.nodes, spare));
            let is_over = self.queues[0].size(pressure) as f64 > size as f64 * self.window_share;
            let id = if is_over { window.or(main) } else { main.or(window) }?;
            let sighting = look(self.nodes[id].address);
            let State { is_main, was_reused } = self.nodes[id].state;
            if sighting.is_dead {
                return Some(self.remove(id));
            }
            if reads::count(sighting.reads) == 0 || searched == LONGEST_SEARCH {
                let last_use = reads::last_use(sighting.reads) as u32;
                if is_main {
                    self.horizon = last_use;
                }
                self.history.add(Ghost { hash: sighting.hash, last_use, was_reused });
                return Some(self.remove(id));
            }
            self.queues[usize::from(is_main)].unlink(&mut self.nodes, id);
            self.nodes[id].state = State { is_main: true, was_reused: true };
            self.queues[1].push_back(&mut self.nodes, id);
        }
    }
}
