//! The writes that have been accepted and are not in the store yet: one for each key, the latest.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use super::{records::Timed, writes::Deferral};
use crate::{
    clock::Moment,
    codec::item::Item,
    engine::{report::Write, request::Request},
    names::Name,
    remote::backlog::Target,
};

/// However few keys they are, writers wait for room once this many bytes are queued.
const QUEUE_BYTES: usize = 64 << 20;
const BATCH_BYTES: usize = 8 << 20;

/// One write. An absent item is a delete.
pub(crate) struct Change {
    /// Its key in the store.
    pub(crate) name: Name,
    /// Its key in the tiers above.
    pub(crate) copy: Target,
    pub(crate) item: Item,
    pub(crate) expires: Moment,
    /// Only while somebody listens for events.
    pub(crate) report: Option<Box<(Arc<Request>, Write)>>,
}

impl Change {
    pub(super) fn is_delete(&self) -> bool {
        self.item.is_absent()
    }

    /// What a read should give at `now`.
    pub(super) fn at(&self, now: Moment) -> Option<Timed> {
        let left =
            if self.expires == Moment::NEVER { Duration::MAX } else { self.expires.since(now) };
        self.item.clone().present().filter(|_| !left.is_zero()).map(|item| (item, left))
    }
}

struct Dirty {
    latest: Arc<Change>,
    /// Its place in the order. A key keeps it when it is written again, so a busy one still gets out.
    place: u64,
    /// The place of the first write that came on top of it, which is where it goes if an older
    /// value gets stored. Any further back, a flush that is waiting for that write would miss it.
    next_place: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Queue {
    dirty: HashMap<Name, Dirty>,
    /// Each key, and when it became dirty.
    order: BTreeMap<u64, (Name, Moment)>,
    places: u64,
    bytes: usize,
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.dirty.len()
    }

    pub(super) fn get(&self, name: &str) -> Option<Arc<Change>> {
        self.dirty.get(name).map(|dirty| dirty.latest.clone())
    }

    pub(super) fn is_full(&self, deferral: &Deferral) -> bool {
        self.len() >= deferral.queue_limit || self.bytes >= QUEUE_BYTES
    }

    /// When the next batch is due by itself.
    pub(super) fn due(&self, deferral: &Deferral) -> Moment {
        match (self.order.first_key_value(), deferral.interval) {
            (Some((_, (_, since))), Some(_)) if self.len() >= deferral.batch_size => *since,
            (Some((_, (_, since))), _) if self.is_full(deferral) => *since,
            (Some((_, (_, since))), Some(interval)) => *since + interval,
            _ => Moment::NEVER,
        }
    }

    pub(super) fn push(&mut self, change: Arc<Change>, now: Moment) {
        self.places += 1;
        match self.dirty.get_mut(&change.name) {
            Some(dirty) => {
                dirty.next_place.get_or_insert(self.places);
                self.bytes += change.item.len();
                self.bytes -= std::mem::replace(&mut dirty.latest, change).item.len();
            }
            None => self.insert(change, self.places, now),
        }
    }

    fn insert(&mut self, latest: Arc<Change>, place: u64, now: Moment) {
        self.bytes += latest.item.len();
        self.order.insert(place, (latest.name.clone(), now));
        self.dirty.insert(latest.name.clone(), Dirty { latest, place, next_place: None });
    }

    /// Every write so far has a place up to this.
    pub(super) fn mark(&self) -> u64 {
        self.places
    }

    /// The writes with a place up to `mark`, the oldest first.
    pub(super) fn up_to(&self, mark: u64) -> impl Iterator<Item = Arc<Change>> {
        self.order.range(..=mark).filter_map(|(_, (name, _))| self.get(name))
    }

    pub(super) fn batch(&self, mark: u64, size: usize) -> Vec<Arc<Change>> {
        let mut bytes = 0;
        let has_room = |change: &Arc<Change>| {
            let before = bytes;
            bytes += change.item.len();
            before < BATCH_BYTES
        };
        self.up_to(mark).take(size).take_while(has_room).collect()
    }

    /// `written` is in the store. If its key was written again meanwhile, that stays queued.
    pub(super) fn settle(&mut self, written: &Arc<Change>, now: Moment) {
        if let Some(Dirty { latest, next_place: Some(place), .. }) = self.remove(&written.name)
            && !Arc::ptr_eq(&latest, written)
        {
            self.insert(latest, place, now);
        }
    }

    pub(super) fn under(&self, prefix: &str) -> Vec<Arc<Change>> {
        self.up_to(u64::MAX).filter(|change| change.name.starts_with(prefix)).collect()
    }

    pub(super) fn deletes(&self) -> Vec<Arc<Change>> {
        self.up_to(u64::MAX).filter(|change| change.is_delete()).collect()
    }

    fn remove(&mut self, name: &str) -> Option<Dirty> {
        let dirty = self.dirty.remove(name)?;
        self.order.remove(&dirty.place);
        self.bytes -= dirty.latest.item.len();
        Some(dirty)
    }
}
