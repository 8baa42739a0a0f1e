//! Exact LRU and FIFO: a min-heap of sequence numbers.
//!
//! Under `Lru` a hit puts a new number in its entry, and the heap keeps the old one. That is never
//! too high, so the top is the true oldest once its entry confirms the number. If it has a newer
//! one, the node sinks to its place and the next is asked.

use super::{
    NodeId, ReadClock, Reads, Sighting, reads,
    slab::{self, Slab, Slot},
};

/// Half the depth of a binary heap, with the children of a node still side by side in memory.
const ARITY: usize = 4;

struct Node<T> {
    address: T,
    weight: u32,
    /// Its index in the heap.
    position: u32,
}

impl<T> Slot for Node<T> {
    fn free_link(&mut self) -> &mut u32 {
        &mut self.position
    }
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Rank {
    sequence: u64,
    node: NodeId,
}

pub(super) struct Exact<T> {
    nodes: Slab<Node<T>>,
    heap: Vec<Rank>,
    weight: u64,
}

impl<T: Copy> Exact<T> {
    pub(super) fn new() -> Self {
        Self { nodes: Slab::new(), heap: Vec::new(), weight: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.heap.len()
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn insert(&mut self, clock: &ReadClock, weight: u32, address: T) -> (NodeId, Reads) {
        let sequence = clock.advance();
        let node = self.nodes.insert(Node { address, weight, position: self.heap.len() as u32 });
        // The highest number so far is in order at the bottom.
        slab::push(&mut self.heap, Rank { sequence, node });
        self.weight += u64::from(weight);
        (node, Reads::unread(sequence))
    }

    pub(super) fn replace(&mut self, clock: &ReadClock, node: NodeId, weight: u32) -> u32 {
        let old = std::mem::replace(&mut self.nodes[node].weight, weight);
        self.weight = self.weight - u64::from(old) + u64::from(weight);
        self.settle(self.nodes[node].position as usize, Rank { sequence: clock.advance(), node });
        old
    }

    pub(super) fn relocate(&mut self, node: NodeId, address: T) {
        self.nodes[node].address = address;
    }

    pub(super) fn remove(&mut self, node: NodeId) -> (T, u32) {
        let Node { address, weight, position } = self.nodes[node];
        self.nodes.remove(node);
        self.weight -= u64::from(weight);
        self.heap.swap_remove(position as usize);
        if let Some(&moved) = self.heap.get(position as usize) {
            self.settle(position as usize, moved);
        } else if self.heap.is_empty() {
            *self = Self::new();
        }
        (address, weight)
    }

    /// The next victim and its sequence number.
    pub(super) fn oldest(
        &mut self,
        clock: &ReadClock,
        spare: Option<NodeId>,
        mut look: impl FnMut(T) -> Sighting,
    ) -> Option<(NodeId, u64)> {
        let start = clock.time();
        loop {
            let spare_is_top = Some(self.heap.first()?.node) == spare;
            let position = if spare_is_top { self.least_child(0)? } else { 0 };
            let Rank { sequence, node } = self.heap[position];
            // Under `Lru`, everything was read during this call, and chasing those hits might never
            // end. Under `Fifo` the time is zero, and there is nothing to ask.
            if sequence > start {
                return Some((node, sequence));
            }
            let sighting = look(self.nodes[node].address);
            let last_use = reads::last_use(sighting.reads);
            if sighting.is_dead || last_use <= sequence {
                return Some((node, sequence));
            }
            self.settle(position, Rank { sequence: last_use, node });
        }
    }

    fn least_child(&self, position: usize) -> Option<usize> {
        let first = position * ARITY + 1;
        (first..self.heap.len().min(first + ARITY)).min_by_key(|&child| self.heap[child].sequence)
    }

    /// Puts `rank` in order, starting from a hole at `position`.
    fn settle(&mut self, mut position: usize, rank: Rank) {
        while let Some(parent) = position.checked_sub(1).map(|before| before / ARITY)
            && self.heap[parent].sequence > rank.sequence
        {
            self.place(position, self.heap[parent]);
            position = parent;
        }
        while let Some(child) = self.least_child(position)
            && self.heap[child].sequence < rank.sequence
        {
            self.place(position, self.heap[child]);
            position = child;
        }
        self.place(position, rank);
    }

    fn place(&mut self, position: usize, rank: Rank) {
        self.heap[position] = rank;
        self.nodes[rank.node].position = position as u32;
    }
}
