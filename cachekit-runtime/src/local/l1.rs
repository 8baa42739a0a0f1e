//! L1: the encoded results of all of a cache's functions, in moka, within a budget of bytes.

use std::{
    any::TypeId,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use foldhash::fast::RandomState;
use moka::{Expiry, sync::Cache};

use crate::{
    clock::{Clock, Moment},
    codec::format::Format,
    life::Life,
    names::Name,
    ticket::{TICKET_BYTES, Ticket},
};

/// What moka and a [`Record`] need for one entry besides its key and bytes, by measurement.
pub(crate) const ENTRY_BYTES: usize = 600;

pub(crate) struct Record {
    /// A checked payload, or for a `secure` function a sealed envelope.
    pub(crate) bytes: Box<[u8]>,
    pub(crate) format: Format,
    /// Two functions that pin one name may have different results.
    pub(crate) result_type: TypeId,
    /// The memory that the result owns once decoded.
    pub(crate) heap: usize,
    pub(crate) life: Life,
    pub(crate) ticket: Ticket,
}

pub(crate) struct L1 {
    records: Cache<Name, Arc<Record>, RandomState>,
    largest: usize,
    /// Bytes inserted since moka last evicted.
    unsettled: AtomicUsize,
}

impl L1 {
    /// `largest` is the weight past which a value is not kept.
    pub(crate) fn new(budget: usize, largest: usize, clock: &Clock) -> Self {
        let records = Cache::builder()
            .max_capacity(budget as u64)
            .weigher(|key: &Name, record: &Arc<Record>| {
                weigh(key, record).try_into().unwrap_or(u32::MAX)
            })
            .expire_after(UntilKept(clock.clone()))
            .build_with_hasher(RandomState::default());
        Self { records, largest, unsettled: AtomicUsize::new(0) }
    }

    /// The record of `key`, unless it has been invalidated. The caller checks its life.
    pub(crate) fn get(&self, key: &str) -> Option<Arc<Record>> {
        self.records.get(key).filter(|record| record.ticket.is_live())
    }

    /// Keeps `record`, or else forgets the older one.
    pub(crate) fn insert(&self, key: &Name, record: Record) {
        let weight = weigh(key, &record);
        if weight > self.largest {
            return self.remove(key);
        }
        self.records.insert(key.clone(), Arc::new(record));
        // moka evicts every few dozen writes, which with large values is far past the budget.
        if self.unsettled.fetch_add(weight, Relaxed) + weight > self.largest / 16 {
            self.unsettled.store(0, Relaxed);
            self.records.run_pending_tasks();
            // What it evicts is freed two epochs later, and each flush moves the epoch on by one.
            (0..3).for_each(|_| crossbeam_epoch::pin().flush());
        }
    }

    /// The live keys that start with `prefix`, in no order. It does not count as a use of them.
    pub(crate) fn keys(&self, prefix: &str, now: Moment) -> Vec<Name> {
        let live = |record: &Record| now < record.life.fresh_until && record.ticket.is_live();
        let listed =
            self.records.iter().filter(|(key, record)| key.starts_with(prefix) && live(record));
        listed.map(|(key, _)| Name::clone(&key)).collect()
    }

    pub(crate) fn remove(&self, key: &str) {
        self.records.invalidate(key);
    }
}

/// `bytes` in a block of their own size. Shrinking in place would leave a hole behind every record,
/// too small for the next one.
pub(crate) fn snug(bytes: Vec<u8>) -> Box<[u8]> {
    if bytes.len() == bytes.capacity() { bytes.into() } else { bytes.as_slice().into() }
}

fn weigh(key: &str, record: &Record) -> usize {
    ENTRY_BYTES + TICKET_BYTES + key.len() + record.bytes.len()
}

/// Lets moka free a record that has expired. Reads never rely on this.
struct UntilKept(Clock);

impl Expiry<Name, Arc<Record>> for UntilKept {
    fn expire_after_create(&self, _: &Name, record: &Arc<Record>, _: Instant) -> Option<Duration> {
        let keep_until = record.life.keep_until;
        (matches!(self.0, Clock::System) && keep_until != Moment::NEVER)
            .then(|| keep_until.since(self.0.now()))
    }

    fn expire_after_update(
        &self,
        key: &Name,
        record: &Arc<Record>,
        at: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, record, at)
    }
}
