//! One entry of L1.

use std::{
    any::TypeId,
    sync::{Arc, atomic::AtomicBool},
};

use crate::{
    codec::format::Format,
    life::Life,
    local::ageing::{Fate, IdleAt},
    stats::occupancy::Account,
    ticket::{TICKET_BYTES, Ticket},
};

/// What one entry needs besides its ticket, key and bytes, by measurement.
const ENTRY_BYTES: usize = 340;

/// What an entry with no tags counts as, given the length of its key and bytes together.
pub(crate) const fn weight(length: usize) -> usize {
    ENTRY_BYTES + TICKET_BYTES + length
}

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
    pub(crate) account: Arc<Account>,
}

impl Record {
    pub(super) fn weight(&self, key: &str) -> usize {
        ENTRY_BYTES + self.ticket.bytes() + key.len() + self.bytes.len()
    }
}

/// A record in L1.
pub(super) struct Held {
    pub(super) record: Arc<Record>,
    /// Of its key.
    pub(super) hash: u64,
    pub(super) idle_at: IdleAt,
    /// Whether it has been read since eviction last came by. Only TinyLFU sets it.
    pub(super) used: AtomicBool,
}

impl Held {
    pub(super) fn fate(&self) -> Fate<'_> {
        Fate { life: &self.record.life, idle_at: self.idle_at.get(), ticket: &self.record.ticket }
    }
}

/// `bytes` in a block of their own size. Shrinking in place would leave a hole behind every record,
/// too small for the next one.
pub(crate) fn snug(bytes: Vec<u8>) -> Box<[u8]> {
    if bytes.len() == bytes.capacity() { bytes.into() } else { bytes.as_slice().into() }
}
