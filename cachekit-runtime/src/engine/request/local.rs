//! A value's way in and out of this process's memory.

use super::{Packed, Request};
use crate::{
    codec::format::Payload,
    engine::values::{Boxed, Found},
    life::{Stage, Term},
    local::l1::{self, Record},
    stats::Count,
    ticket::Ticket,
};

impl Request {
    /// The best copy in this process: a decoded result, or else L1's.
    pub(crate) fn recall(&self) -> Option<Found> {
        let function = &self.function;
        let decoded = function.policy.decoded.then(|| function.values.recall(&self.arguments));
        decoded
            .flatten()
            .filter(|found| function.stage(&found.life) != Stage::Gone)
            .or_else(|| self.recall_from_l1())
    }

    fn recall_from_l1(&self) -> Option<Found> {
        let function = &self.function;
        let codec = function.codec.filter(|_| function.policy.l1)?;
        let record = function.store.l1.get(self.key())?;
        if record.result_type != function.values.result_type()
            || function.stage(&record.life) == Stage::Gone
        {
            return None;
        }
        let value = if function.policy.secure {
            let (payload, _) = self.unwrap(0, &record.bytes, &[]).ok()??;
            (codec.decode)(payload.format, &payload.bytes)
        } else {
            (codec.decode)(record.format, &record.bytes)
        };
        let found = Found {
            value: value.ok()?,
            life: record.life,
            ticket: record.ticket.clone(),
            source: Count::L1Hit,
        };
        self.keep(&found, None, record.heap);
        Some(found)
    }

    /// Writes this process's copies, unless `found` has been invalidated. L1 gets one only if there
    /// is `encoded`.
    pub(crate) fn keep(&self, found: &Found, encoded: Option<(Payload, Term)>, heap: usize) {
        let (function, store) = (&self.function, &self.function.store);
        let record = encoded.filter(|_| function.policy.l1).and_then(|(payload, term)| {
            let format = payload.format;
            let bytes = if function.policy.secure {
                self.wrap(&payload, term, &[]).ok()?
            } else {
                payload.bytes
            };
            let (result_type, ticket) = (function.values.result_type(), found.ticket.clone());
            Some(Record {
                bytes: l1::snug(bytes),
                format,
                result_type,
                heap,
                life: found.life,
                ticket,
                account: function.in_l1.clone(),
            })
        });
        let _one_step = store.lock_key(self.key());
        if !found.ticket.is_live() {
            return;
        }
        if let Some(record) = record {
            store.l1.insert(self.key(), record);
        }
        if function.policy.decoded {
            function.values.remember(&self.arguments, found, heap);
        }
    }

    /// Keeps a packed result in this process.
    pub(crate) fn keep_packed(&self, value: Boxed, packed: Packed, ticket: Ticket) -> Found {
        let found = Found { value, life: packed.life, ticket, source: Count::Miss };
        self.keep(&found, packed.payload.map(|payload| (payload, packed.term)), packed.heap);
        found
    }
}
