//! The memory and the number of entries that all tables of a cache share.
//!
//! One lock orders every change to those tables, and is taken before any table's own. Hits do not take
//! it. The tables with no `capacity` share one eviction order, so a busy function takes the room of an
//! idle one. A table with a `capacity` has an order of its own, to evict by when it alone is full.

use std::{ops::DerefMut, sync::Arc};

use super::{
    housekeeper::{Pace, Sweep},
    place::Place,
    policy::{NodeId, Policy, Pressure, ReadClock, Reads, Sighting},
    user_code::Garbage,
};
use crate::{settings::Eviction, sync::Mutex};

/// A place has 31 bits for its index.
const MOST_ENTRIES: usize = u32::MAX as usize / 2;

/// A table, as its budget sees it. All but `sweep` is called under the budget's lock.
pub(super) trait Tenant: Send + Sync {
    fn look(&self, place: Place) -> Sighting;
    /// Removes an entry of `bytes`, and gives the node of the one that has moved to its place.
    fn take_out(
        &self,
        place: Place,
        bytes: usize,
        cause: Cause,
        garbage: &mut Garbage,
    ) -> Option<NodeId>;
    fn sweep(&self, budget: &Budget, pace: &mut Pace);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Evicted,
    Removed,
}

#[derive(Clone, Copy)]
pub(super) struct TableId {
    table: u32,
    pool: usize,
}

#[derive(Clone, Copy)]
struct Address {
    table: u32,
    place: Place,
}

/// An entry's size in words, so that 32 bits reach 32 GiB.
#[derive(Clone, Copy)]
pub(super) struct Weight(u32);

impl Weight {
    const UNIT: usize = 8;

    #[inline]
    pub(super) fn bytes(self) -> usize {
        self.0 as usize * Self::UNIT
    }
}

/// Entries that share an eviction order.
struct Pool {
    policy: Policy<Address>,
    capacity: usize,
}

pub(crate) struct Budget {
    memory: usize,
    pools: Mutex<Pools>,
}

pub(super) struct Pools {
    /// The shared one first.
    pools: Vec<Pool>,
    tables: Vec<Arc<dyn Tenant>>,
    bytes: usize,
    entries: usize,
    max_bytes: usize,
    max_entries: usize,
}

impl Budget {
    /// What the eviction policy needs for an entry.
    pub(super) const ENTRY_BYTES: usize =
        Policy::<Address>::NODE_BYTES * 9 / 8 + Policy::<Address>::HISTORY_BYTES;

    pub(crate) fn new(memory: usize, max_entries: Option<usize>, eviction: Eviction) -> Self {
        let pools = Pools {
            pools: vec![Pool { policy: Policy::new(eviction), capacity: usize::MAX }],
            tables: Vec::new(),
            bytes: 0,
            entries: 0,
            max_bytes: memory,
            max_entries: max_entries.unwrap_or(usize::MAX).min(MOST_ENTRIES),
        };
        Self { memory, pools: Mutex::new(pools) }
    }

    /// Adds the table that `make` gives.
    pub(super) fn admit<T: Tenant + 'static>(
        &self,
        capacity: Option<usize>,
        make: impl FnOnce(TableId, Arc<ReadClock>) -> Arc<T>,
    ) -> Arc<T> {
        let all = &mut *self.lock();
        let pool = capacity.map_or(0, |capacity| {
            all.pools.push(Pool { policy: all.pools[0].policy.sibling(), capacity });
            all.pools.len() - 1
        });
        let id = TableId { table: all.tables.len() as u32, pool };
        let table = make(id, all.pools[pool].policy.clock().clone());
        all.tables.push(table.clone());
        table
    }

    #[inline]
    pub(super) fn lock(&self) -> impl DerefMut<Target = Pools> {
        self.pools.lock()
    }

    /// Readies for an entry of `bytes`. `None` if it would push out most of the others.
    #[inline]
    pub(super) fn prepare(&self, bytes: usize) -> Option<Weight> {
        if bytes > self.memory / 2 {
            return None;
        }
        self.expect(bytes, 1);
        bytes.div_ceil(Weight::UNIT).try_into().ok().map(Weight)
    }

    /// Room for a large value is made before it is copied, which keeps the peak down.
    #[inline]
    pub(crate) fn expect(&self, bytes: usize, copies: usize) {
        if bytes > self.memory / 8 && bytes <= self.memory / 2 {
            self.make_room_for((bytes * copies).min(self.memory));
        }
    }

    fn make_room_for(&self, bytes: usize) {
        let mut garbage = Garbage::default();
        let mut pools = self.lock();
        while pools.bytes > self.memory - bytes
            && pools.evict_any(Pressure::Weight, None, &mut garbage)
        {}
    }
}

impl Pools {
    #[inline]
    pub(super) fn add(
        &mut self,
        id: TableId,
        place: Place,
        hash: u32,
        weight: Weight,
    ) -> (NodeId, Reads) {
        self.entries += 1;
        self.bytes += weight.bytes();
        let address = Address { table: id.table, place };
        self.pools[id.pool].policy.insert(hash, weight.0, address)
    }

    /// Gives the weight of the older value.
    pub(super) fn replace(
        &mut self,
        id: TableId,
        node: NodeId,
        weight: Weight,
        reads: &Reads,
    ) -> Weight {
        let older = Weight(self.pools[id.pool].policy.replace(node, weight.0, reads));
        self.bytes = self.bytes - older.bytes() + weight.bytes();
        older
    }

    pub(super) fn remove(
        &mut self,
        id: TableId,
        node: NodeId,
        place: Place,
        garbage: &mut Garbage,
    ) {
        let weight = Weight(self.pools[id.pool].policy.remove(node));
        let address = Address { table: id.table, place };
        self.take_out(id.pool, address, weight, Cause::Removed, garbage);
    }

    /// Evicts until every limit holds. The entry that was just stored, `newest` of table `id`, stays.
    #[inline(always)]
    pub(super) fn make_room(&mut self, id: TableId, newest: NodeId, garbage: &mut Garbage) {
        let Pool { policy, capacity } = &self.pools[id.pool];
        if policy.len() > *capacity
            || self.entries > self.max_entries
            || self.bytes > self.max_bytes
        {
            self.evict_excess(id, newest, garbage);
        }
    }

    fn evict_excess(&mut self, id: TableId, newest: NodeId, garbage: &mut Garbage) {
        let spare = Some((id.pool, newest));
        while self.pools[id.pool].policy.len() > self.pools[id.pool].capacity
            && self.evict(id.pool, Pressure::Entries, spare, garbage)
        {}
        while self.entries > self.max_entries && self.evict_any(Pressure::Entries, spare, garbage) {
        }
        while self.bytes > self.max_bytes && self.evict_any(Pressure::Weight, spare, garbage) {}
    }

    /// Evicts from the pool with the oldest entry, if the order is exact, and else from the largest.
    fn evict_any(&mut self, pressure: Pressure, spare: Spare, garbage: &mut Garbage) -> bool {
        if self.pools.len() == 1 {
            return self.evict(0, pressure, spare, garbage);
        }
        let tables = &self.tables;
        let rank = |(number, Pool { policy, .. }): (usize, &mut Pool)| {
            let spare = spare_in(number, spare);
            let size = match pressure {
                Pressure::Entries => policy.len() as u64,
                Pressure::Weight => policy.weight(),
            };
            (size > 0 && policy.len() > usize::from(spare.is_some())).then(|| {
                let oldest = policy.oldest(spare, |address| look(tables, address));
                (oldest.map_or(size, |oldest| u64::MAX - oldest), number)
            })
        };
        let chosen = self.pools.iter_mut().enumerate().filter_map(rank).max();
        chosen.is_some_and(|(_, pool)| self.evict(pool, pressure, spare, garbage))
    }

    fn evict(
        &mut self,
        pool: usize,
        pressure: Pressure,
        spare: Spare,
        garbage: &mut Garbage,
    ) -> bool {
        let (policy, tables) = (&mut self.pools[pool].policy, &self.tables);
        let victim = policy.evict(pressure, spare_in(pool, spare), |address| look(tables, address));
        let Some((address, weight)) = victim else { return false };
        self.take_out(pool, address, Weight(weight), Cause::Evicted, garbage);
        true
    }

    fn take_out(
        &mut self,
        pool: usize,
        address: Address,
        weight: Weight,
        cause: Cause,
        garbage: &mut Garbage,
    ) {
        self.entries -= 1;
        self.bytes -= weight.bytes();
        let table = &self.tables[address.table as usize];
        if let Some(moved) = table.take_out(address.place, weight.bytes(), cause, garbage) {
            self.pools[pool].policy.relocate(moved, address);
        }
    }
}

/// An entry that is not to be evicted, and its pool.
type Spare = Option<(usize, NodeId)>;

fn spare_in(pool: usize, spare: Spare) -> Option<NodeId> {
    spare.filter(|&(home, _)| home == pool).map(|(_, node)| node)
}

fn look(tables: &[Arc<dyn Tenant>], address: Address) -> Sighting {
    tables[address.table as usize].look(address.place)
}

impl Sweep for Budget {
    fn sweep(&self, pace: &mut Pace) {
        let tables = self.lock().tables.clone();
        tables.iter().for_each(|table| table.sweep(self, pace));
    }
}
