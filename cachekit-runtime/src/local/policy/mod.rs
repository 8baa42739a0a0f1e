//! Which entry leaves a full cache.
//!
//! A hit takes no lock, so it cannot reorder anything: it only stamps the [`Reads`] in its entry.
//! The policy catches up with those stamps when it looks for a victim. It is not told its capacity,
//! and takes what it holds when asked to evict as the measure of it.

mod adaptive;
mod exact;
mod history;
mod queue;
mod reads;
mod slab;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use self::reads::{ReadClock, Reads};
use self::{adaptive::Adaptive, exact::Exact};
use crate::settings::Eviction;

/// An entry's place in its policy. Stable while the entry is held, and reused afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeId(u32);

/// What the policy learns when it looks at an entry.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    /// From [`Reads::take`].
    pub(crate) reads: u64,
    /// As given to [`Policy::insert`].
    pub(crate) hash: u32,
    /// Expired or invalidated, so there is no better victim.
    pub(crate) is_dead: bool,
}

/// Which limit is exceeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pressure {
    Entries,
    Weight,
}

/// The order of eviction of the entries whose addresses are `T`.
pub(crate) struct Policy<T: Copy> {
    clock: Arc<ReadClock>,
    order: Order<T>,
}

enum Order<T> {
    Adaptive(Adaptive<T>),
    Exact(Exact<T>),
}

impl<T: Copy> Policy<T> {
    /// Bytes for each held entry. `Lru` and `Fifo` take four more, and keep no history.
    pub(crate) const NODE_BYTES: usize = Adaptive::<T>::NODE_BYTES;
    /// The most bytes of history for each held entry, from the first eviction on.
    pub(crate) const HISTORY_BYTES: usize = history::BYTES_PER_ENTRY;

    pub(crate) fn new(eviction: Eviction) -> Self {
        Self::with_clock(Arc::new(ReadClock::new(eviction)))
    }

    /// Another, empty policy of the same kind. Under `Lru` and `Fifo` it shares the sequence
    /// numbers, so [`oldest`](Self::oldest) is comparable between the two.
    pub(crate) fn sibling(&self) -> Self {
        match self.order {
            Order::Adaptive(_) => Self::new(self.clock.eviction()),
            Order::Exact(_) => Self::with_clock(Arc::clone(&self.clock)),
        }
    }

    fn with_clock(clock: Arc<ReadClock>) -> Self {
        let order = match clock.eviction() {
            Eviction::TinyLfu => Order::Adaptive(Adaptive::new()),
            Eviction::Lru | Eviction::Fifo => Order::Exact(Exact::new()),
        };
        Self { clock, order }
    }

    pub(crate) fn clock(&self) -> &Arc<ReadClock> {
        &self.clock
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match &self.order {
            Order::Adaptive(order) => order.len(),
            Order::Exact(order) => order.len(),
        }
    }

    pub(crate) fn weight(&self) -> u64 {
        match &self.order {
            Order::Adaptive(order) => order.weight(),
            Order::Exact(order) => order.weight(),
        }
    }

    /// The [`Reads`] belong in the entry.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, weight: u32, address: T) -> (NodeId, Reads) {
        match &mut self.order {
            Order::Adaptive(order) => order.insert(&self.clock, hash, weight, address),
            Order::Exact(order) => order.insert(&self.clock, weight, address),
        }
    }

    /// A new value under the same key. The adaptive policy counts it as a read, and under `Lru` and
    /// `Fifo` it becomes the newest. Returns the old weight.
    pub(crate) fn replace(&mut self, node: NodeId, weight: u32, reads: &Reads) -> u32 {
        reads.record(&self.clock);
        match &mut self.order {
            Order::Adaptive(order) => order.reweigh(node, weight),
            Order::Exact(order) => order.replace(&self.clock, node, weight),
        }
    }

    pub(crate) fn relocate(&mut self, node: NodeId, address: T) {
        match &mut self.order {
            Order::Adaptive(order) => order.relocate(node, address),
            Order::Exact(order) => order.relocate(node, address),
        }
    }

    /// Forgets an entry that was invalidated or has expired. Returns its weight.
    pub(crate) fn remove(&mut self, node: NodeId) -> u32 {
        match &mut self.order {
            Order::Adaptive(order) => order.remove(node).1,
            Order::Exact(order) => order.remove(node).1,
        }
    }

    /// Removes a victim other than `spare`, and gives its address and weight. `None` only if
    /// nothing else is held.
    ///
    /// The adaptive policy calls `look` a bounded number of times. To be exact, `Lru` may have to
    /// look at every entry that was read since it last did.
    pub(crate) fn evict(
        &mut self,
        pressure: Pressure,
        spare: Option<NodeId>,
        look: impl FnMut(T) -> Sighting,
    ) -> Option<(T, u32)> {
        match &mut self.order {
            Order::Adaptive(order) => order.evict(&self.clock, pressure, spare, look),
            Order::Exact(order) => {
                let (node, _) = order.oldest(&self.clock, spare, look)?;
                Some(order.remove(node))
            }
        }
    }

    /// Under `Lru` and `Fifo`, the sequence number of what [`evict`](Self::evict) would choose.
    pub(crate) fn oldest(
        &mut self,
        spare: Option<NodeId>,
        look: impl FnMut(T) -> Sighting,
    ) -> Option<u64> {
        match &mut self.order {
            Order::Adaptive(_) => None,
            Order::Exact(order) => Some(order.oldest(&self.clock, spare, look)?.1),
        }
    }
}
