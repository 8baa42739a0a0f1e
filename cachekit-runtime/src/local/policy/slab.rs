//! Nodes by number, with the numbers of removed ones reused.

use std::ops::{Index, IndexMut};

use super::NodeId;

/// No node.
pub(super) const NIL: NodeId = NodeId(u32::MAX);

/// A node that lends one of its words to the free list while it is vacant.
pub(super) trait Slot {
    fn free_link(&mut self) -> &mut u32;
}

pub(super) struct Slab<N> {
    nodes: Vec<N>,
    free: NodeId,
}

impl<N: Slot> Slab<N> {
    pub(super) fn new() -> Self {
        Self { nodes: Vec::new(), free: NIL }
    }

    #[inline]
    pub(super) fn insert(&mut self, node: N) -> NodeId {
        let id = self.free;
        if id == NIL {
            assert!(self.nodes.len() < NIL.0 as usize, "too many entries for one policy");
            push(&mut self.nodes, node);
            return NodeId(self.nodes.len() as u32 - 1);
        }
        self.free = NodeId(*self[id].free_link());
        self[id] = node;
        id
    }

    pub(super) fn remove(&mut self, id: NodeId) {
        *self[id].free_link() = self.free.0;
        self.free = id;
    }
}

impl<N> Index<NodeId> for Slab<N> {
    type Output = N;

    fn index(&self, id: NodeId) -> &N {
        &self.nodes[id.0 as usize]
    }
}

impl<N> IndexMut<NodeId> for Slab<N> {
    fn index_mut(&mut self, id: NodeId) -> &mut N {
        &mut self.nodes[id.0 as usize]
    }
}

/// Grows by a quarter, because a full cache would keep the slack of doubling for good.
#[inline]
pub(super) fn push<N>(items: &mut Vec<N>, item: N) {
    if items.len() == items.capacity() {
        items.reserve_exact((items.len() / 4).max(4));
    }
    items.push(item);
}
