//! A table of entries within a [`Budget`]: one function's decoded results by their arguments, or L1's
//! records by their names.
//!
//! [`Table::hit`] is the whole of a fast hit: no digest, no decoding, no allocation, and for a hot key
//! no write to memory that another thread reads.

mod entries;
mod lock;
mod thrash;

use std::{
    mem::{needs_drop, replace},
    sync::Arc,
};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;

use self::{
    entries::{Entries, Meta, Slot},
    lock::{Lock, ReadGuard},
    thrash::ThrashDetector,
};
use super::{
    ageing::Ageing,
    budget::{Budget, Cause, Pools, TableId, Tenant},
    housekeeper::{BATCH, Pace},
    interned::Pins,
    key::KeyRef,
    policy::{NodeId, ReadClock, Sighting},
    terms::Terms,
    user_code::{Cloning, Garbage, contain},
};
use crate::{
    life::Life,
    stats::occupancy::{Account, Occupancy},
    ticket::{Pass, Ticket},
};

/// An entry on its way into a table.
pub(crate) struct Newcomer<'a> {
    pub(crate) key: KeyRef<'a>,
    pub(crate) pins: &'a Pins,
    pub(crate) life: Life,
    pub(crate) ticket: &'a Ticket,
    /// The memory that its value owns. `None` if only its number counts.
    pub(crate) heap: Option<usize>,
    /// For a computation that no ticket of its key covers. It is asked under the table's lock whether
    /// it still may store, and it leaves a fresh entry alone, since a `set` has put that there.
    pub(crate) guard: Option<&'a dyn Fn() -> bool>,
}

/// What became of a [`Newcomer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Kept,
    /// Kept, by a table that keeps evicting entries which then come back.
    Thrashing,
    TooLarge,
    Outdated,
}

/// A value in its table, which is locked for reading meanwhile. So it can be copied straight to
/// where it is returned: each move of a fresh copy stalls the processor.
pub struct Lent<'a, V> {
    state: ReadGuard<'a, State<V>>,
    place: usize,
    _cloning: Cloning,
}

impl<V> Lent<'_, V> {
    #[inline(always)]
    pub(crate) fn value(&self) -> &V {
        &self.state.entries.slots()[self.place].value
    }
}

struct State<V> {
    entries: Entries<V>,
    /// From the first eviction on.
    thrash: Option<Box<ThrashDetector>>,
}

pub(crate) struct Table<V> {
    state: Lock<State<V>>,
    hasher: RandomState,
    ageing: Ageing,
    clock: Arc<ReadClock>,
    id: TableId,
    account: CachePadded<Account>,
    /// A second account that a value counts in.
    part: fn(&V) -> Option<&Account>,
}

impl<V: Send + Sync + 'static> Table<V> {
    /// With a `capacity`, it holds that many entries at most, whatever room `budget` has.
    pub(crate) fn new(
        budget: &Budget,
        capacity: Option<usize>,
        ageing: Ageing,
        part: fn(&V) -> Option<&Account>,
    ) -> Arc<Self> {
        budget.admit(capacity, |id, clock| {
            Arc::new(Self {
                state: Lock::new(State { entries: Entries::new(), thrash: None }),
                hasher: RandomState::default(),
                ageing,
                clock,
                id,
                account: CachePadded::default(),
                part,
            })
        })
    }
}

impl<V: 'static> Table<V> {
    /// What an entry weighs besides its key, its terms and its value's heap.
    pub(crate) const ENTRY_BYTES: usize = Entries::<V>::ENTRY_BYTES + Budget::ENTRY_BYTES;

    /// The value for `key`, if a call can return it and do nothing else.
    #[inline(always)]
    pub(crate) fn hit(&self, key: KeyRef<'_>) -> Option<Lent<'_, V>> {
        let (_cloning, now) = (Cloning::begin()?, self.ageing.now());
        let hash = key.hash_by(&self.hasher);
        let state = self.state.read();
        let (place, slot) = state.entries.find(hash, key)?;
        if !slot.pass.holds(now) && !self.renew(&slot.pass, &state.entries, place) {
            return None;
        }
        slot.reads.record(&self.clock);
        Some(Lent { state, place, _cloning })
    }

    #[cold]
    fn renew(&self, pass: &Pass, entries: &Entries<V>, place: usize) -> bool {
        self.ageing.renew(pass, &entries.metas()[place].terms)
    }

    /// Gives `read` the entry for `key`, fresh or stale, unless it is dead.
    pub(crate) fn get<T>(&self, key: KeyRef<'_>, read: impl FnOnce(&V, &Terms) -> T) -> Option<T> {
        let state = self.state.read();
        let (place, slot) = state.entries.find(key.hash_by(&self.hasher), key)?;
        let terms = &state.entries.metas()[place].terms;
        if self.ageing.is_dead(terms) || !self.ageing.touch(terms) {
            return None;
        }
        let _cloning = Cloning::begin()?;
        slot.reads.record(&self.clock);
        Some(read(&slot.value, terms))
    }

    /// Shows `visit` each live entry. That does not count as a read.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(KeyRef<'_>, &Terms)) {
        let state = self.state.read();
        for (slot, Meta { terms, .. }) in state.entries.slots().iter().zip(state.entries.metas()) {
            if !self.ageing.is_dead(terms) {
                visit(slot.key.borrow(), terms);
            }
        }
    }

    /// Keeps `value()`, or if it is too large forgets the older value.
    pub(crate) fn insert(
        &self,
        budget: &Budget,
        newcomer: &Newcomer<'_>,
        value: impl FnOnce() -> V,
    ) -> Admission {
        let Newcomer { key, pins, life, ticket, heap, guard } = *newcomer;
        let terms = Terms::new(ticket.clone(), life, self.ageing.idle_at(), pins);
        let own_ticket = if guard.is_none() { ticket.bytes() } else { 0 };
        let bytes = Self::ENTRY_BYTES + key.heap() + terms.heap() + own_ticket;
        let Some(weight) = budget.prepare(heap.map_or(0, |heap| heap.saturating_add(bytes))) else {
            if guard.is_none() {
                self.remove(budget, key);
            }
            return Admission::TooLarge;
        };
        let Some(pass) = self.ageing.first_pass(&terms) else { return Admission::Outdated };
        let Some(value) = Cloning::begin().map(|_cloning| value()) else {
            return Admission::Outdated;
        };
        let (hash, end) = (key.hash_by(&self.hasher), life.keep_until.min(terms.idle_at()));
        let mut garbage = Garbage::default();
        let mut pools = budget.lock();
        let stored = self.state.write(|state| {
            let place = state.entries.find(hash, key).map(|(place, _)| place);
            let is_fresh =
                |place: usize| self.ageing.is_servable(&state.entries.metas()[place].terms);
            if guard.is_some_and(|may_store| !may_store() || place.is_some_and(is_fresh)) {
                discard(value, terms, &mut garbage);
                return None;
            }
            self.accounts(&value, |account| account.entered(weight.bytes()));
            let Some(place) = place else {
                let (node, reads) = pools.add(self.id, state.entries.slots().len(), hash, weight);
                let slot = Slot { key: key.to_key(), pass, reads, value };
                state.entries.push(slot, Meta { terms, hash, node });
                return Some((node, state.thrash.as_mut().is_some_and(|it| it.stored(hash))));
            };
            let (slot, meta) = state.entries.get_mut(place);
            let older = pools.replace(self.id, meta.node, weight, &slot.reads);
            self.accounts(&slot.value, |account| account.left(older.bytes()));
            slot.pass = pass;
            discard(replace(&mut slot.value, value), replace(&mut meta.terms, terms), &mut garbage);
            Some((meta.node, false))
        });
        let Some((node, is_thrashing)) = stored else { return Admission::Outdated };
        pools.make_room(self.id, node, &mut garbage);
        drop(pools);
        self.ageing.stored(ticket.is_live().then_some(end));
        if is_thrashing { Admission::Thrashing } else { Admission::Kept }
    }

    pub(crate) fn remove(&self, budget: &Budget, key: KeyRef<'_>) {
        let mut garbage = Garbage::default();
        // Taken even for an absent key, which a store that holds it may be about to add.
        let mut pools = budget.lock();
        let found = self.state.read().entries.find(key.hash_by(&self.hasher), key).map(|it| it.0);
        if let Some(place) = found {
            self.remove_at(&mut pools, place, &mut garbage);
        }
    }

    fn remove_at(&self, pools: &mut Pools, place: usize, garbage: &mut Garbage) {
        let node = self.state.read().entries.metas()[place].node;
        pools.remove(self.id, node, place, garbage);
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        self.account.occupancy()
    }

    fn accounts(&self, value: &V, change: impl Fn(&Account)) {
        change(&self.account);
        (self.part)(value).map(change);
    }
}

fn discard<V: 'static>(value: V, terms: Terms, garbage: &mut Garbage) {
    if needs_drop::<V>() {
        garbage.push(value);
    }
    if terms.has_pins() {
        garbage.push(terms);
    }
}

impl<V: Send + Sync + 'static> Tenant for Table<V> {
    fn look(&self, place: usize) -> Sighting {
        let state = self.state.read();
        let (slot, meta) = (&state.entries.slots()[place], &state.entries.metas()[place]);
        let is_dead = !slot.pass.holds(self.ageing.now()) && self.ageing.is_dead(&meta.terms);
        Sighting { reads: slot.reads.take(), hash: meta.hash, is_dead }
    }

    fn take_out(
        &self,
        place: usize,
        bytes: usize,
        cause: Cause,
        garbage: &mut Garbage,
    ) -> Option<NodeId> {
        self.state.write(|State { entries, thrash }| {
            let (Slot { value, .. }, Meta { terms, hash, .. }) = entries.swap_remove(place);
            self.accounts(&value, |account| account.left(bytes));
            if cause == Cause::Evicted {
                self.accounts(&value, Account::evicted);
                if !self.ageing.is_dead(&terms) {
                    let thrash = thrash.get_or_insert_with(|| Box::new(ThrashDetector::new()));
                    thrash.evicted(hash, entries.slots().len());
                }
            }
            discard(value, terms, garbage);
            entries.metas().get(place).map(|moved| moved.node)
        })
    }

    /// From the last place down. Entries only ever move down, so none is missed.
    fn sweep(&self, budget: &Budget, pace: &mut Pace) {
        let Some(is_dead) = self.ageing.begin_sweep() else { return };
        let dead_among = |start: usize| {
            let state = self.state.read();
            let batch = state.entries.metas().iter().enumerate().skip(start).take(BATCH);
            batch.filter(|(_, meta)| is_dead(&meta.terms)).map(|it| it.0).collect::<Vec<_>>()
        };
        let length = self.state.read().entries.metas().len();
        for start in (0..length).step_by(BATCH).rev() {
            // First without the budget's lock, so that a batch with nothing dead stops no call.
            if !dead_among(start).is_empty() {
                let mut garbage = Garbage::default();
                let mut pools = budget.lock();
                for place in dead_among(start).into_iter().rev() {
                    self.remove_at(&mut pools, place, &mut garbage);
                }
            }
            pace.breathe();
        }
    }
}

/// The housekeeper may be the last to hold a table, and two panics in one drop would abort.
impl<V> Drop for Table<V> {
    fn drop(&mut self) {
        self.state.get_mut().entries.drain().for_each(|entry| contain(|| drop(entry)));
    }
}
