//! A queue of nodes, doubly linked through their slab so that any of them can leave at once.

use super::{
    NodeId, Pressure,
    slab::{NIL, Slab, Slot},
};

pub(super) struct Node<T, S> {
    pub(super) address: T,
    pub(super) state: S,
    weight: u32,
    previous: NodeId,
    next: NodeId,
}

impl<T, S> Node<T, S> {
    pub(super) fn new(address: T, weight: u32, state: S) -> Self {
        Self { address, state, weight, previous: NIL, next: NIL }
    }

    pub(super) fn weight(&self) -> u32 {
        self.weight
    }
}

impl<T, S> Slot for Node<T, S> {
    fn free_link(&mut self) -> &mut u32 {
        &mut self.next.0
    }
}

pub(super) struct Queue {
    front: NodeId,
    back: NodeId,
    len: usize,
    weight: u64,
}

impl Queue {
    pub(super) const EMPTY: Self = Self { front: NIL, back: NIL, len: 0, weight: 0 };

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn size(&self, unit: Pressure) -> u64 {
        match unit {
            Pressure::Entries => self.len as u64,
            Pressure::Weight => self.weight,
        }
    }

    /// The first node other than `spare`.
    pub(super) fn front<T, S>(
        &self,
        nodes: &Slab<Node<T, S>>,
        spare: Option<NodeId>,
    ) -> Option<NodeId> {
        let id = if Some(self.front) == spare { nodes[self.front].next } else { self.front };
        (id != NIL).then_some(id)
    }

    #[inline]
    pub(super) fn push_back<T, S>(&mut self, nodes: &mut Slab<Node<T, S>>, id: NodeId) {
        let node = &mut nodes[id];
        (node.previous, node.next) = (self.back, NIL);
        self.len += 1;
        self.weight += u64::from(node.weight);
        match self.back {
            NIL => self.front = id,
            back => nodes[back].next = id,
        }
        self.back = id;
    }

    pub(super) fn unlink<T, S>(&mut self, nodes: &mut Slab<Node<T, S>>, id: NodeId) {
        let Node { previous, next, weight, .. } = nodes[id];
        self.len -= 1;
        self.weight -= u64::from(weight);
        match previous {
            NIL => self.front = next,
            previous => nodes[previous].next = next,
        }
        match next {
            NIL => self.back = previous,
            next => nodes[next].previous = previous,
        }
    }

    /// Returns the old weight of a node in this queue.
    pub(super) fn reweigh<T, S>(&mut self, node: &mut Node<T, S>, weight: u32) -> u32 {
        self.weight = self.weight - u64::from(node.weight) + u64::from(weight);
        std::mem::replace(&mut node.weight, weight)
    }
}
