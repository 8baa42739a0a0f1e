//! Storing records in a namespace, in batches of bounded size.

use std::{mem, time::Duration};

use cachekit::{BlockingNamespace, Ttl};

use crate::{
    failure::{Failure, Result},
    records::{Node, Record},
};

const BATCH_RECORDS: usize = 1024;
const BATCH_BYTES: usize = 8 << 20;

/// Call [`flush`](Self::flush) after the last record.
pub struct Loader {
    namespace: BlockingNamespace,
    batch: Vec<Record>,
    batch_bytes: usize,
    latest_key: Option<String>,
    /// A batch that failed is not counted, though a part of it may be stored.
    pub stored: u64,
}

impl Loader {
    pub fn new(namespace: BlockingNamespace) -> Self {
        Self { namespace, batch: Vec::new(), batch_bytes: 0, latest_key: None, stored: 0 }
    }

    pub fn add(&mut self, record: Record) -> Result {
        self.batch_bytes += record.value.memory();
        self.batch.push(record);
        if self.batch.len() < BATCH_RECORDS && self.batch_bytes < BATCH_BYTES {
            Ok(())
        } else {
            self.flush()
        }
    }

    pub fn flush(&mut self) -> Result {
        let (batch, _) = (mem::take(&mut self.batch), mem::take(&mut self.batch_bytes));
        let (Some(first), Some(last)) = (batch.first(), batch.last()) else { return Ok(()) };
        let (lines, count) =
            (format!("storing lines {} to {}", first.line, last.line), batch.len());
        self.latest_key = Some(last.key.clone());
        self.store(batch).map_err(|cause| Failure::from(cause).at(lines))?;
        self.stored += count as u64;
        Ok(())
    }

    fn store(&self, batch: Vec<Record>) -> std::result::Result<(), cachekit::Error> {
        let mut values: Vec<(String, Node)> = Vec::with_capacity(batch.len());
        for Record { key, value, .. } in batch {
            match value.as_bytes() {
                Some(bytes) => self.namespace.set_bytes(&key, &bytes)?,
                None => values.push((key, value)),
            }
        }
        self.namespace.set_many(values)
    }

    /// What the latest record has left, if it is there. The inner `None` is for ever.
    pub fn ttl(&self) -> Option<Option<Duration>> {
        match self.namespace.ttl(self.latest_key.as_ref()?).ok()?? {
            Ttl::For(left) => Some(Some(left)),
            _ => Some(None),
        }
    }
}
