//! Entries that a clear or a tag has invalidated, and that take space until they expire.

use std::sync::Arc;

use cachekit_backends::Error;

use super::{id::EntryId, inspector::Inspector, read::Lookup, scan::scope};
use crate::{
    limits,
    remote::link::{Care, Link},
    stats::meter::Operation,
};

/// A read grows towards this size as entries turn out small.
const READ_BYTES: usize = 8 << 20;
const READ_ENTRIES: usize = 256;

/// A total over all shared tiers, in which an entry counts once for each tier that has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Orphans {
    /// How many there are.
    pub entries: u64,
    /// The stored size of their values.
    pub bytes: u64,
}

impl Inspector {
    /// Reads every entry of one namespace or of all, in each shared tier, and counts those that no
    /// call can be served any more. `progress` is told how many more have been read.
    pub async fn count_orphans(
        &self,
        namespace: Option<&str>,
        progress: impl FnMut(usize),
    ) -> Result<Orphans, Error> {
        Search::new(self, false).run(namespace, progress).await
    }

    /// Deletes what [`count_orphans`](Self::count_orphans) counts. Records in a source of truth, and
    /// bytes that are not an entry of this cache, stay.
    ///
    /// It needs no free space, and so takes no leases: an entry that replaces an orphan between the
    /// read and the delete is lost, as if the tier had evicted it.
    pub async fn delete_orphans(
        &self,
        namespace: Option<&str>,
        progress: impl FnMut(usize),
    ) -> Result<Orphans, Error> {
        Search::new(self, true).run(namespace, progress).await
    }
}

struct Search<'a> {
    inspector: &'a Inspector,
    deletes: bool,
    read_size: usize,
    found: Orphans,
}

impl<'a> Search<'a> {
    fn new(inspector: &'a Inspector, deletes: bool) -> Self {
        Self { inspector, deletes, read_size: 1, found: Orphans::default() }
    }

    async fn run(
        mut self,
        namespace: Option<&str>,
        mut progress: impl FnMut(usize),
    ) -> Result<Orphans, Error> {
        namespace.map_or(Ok(()), |namespace| limits::check_name("namespace", namespace))?;
        let inspector = self.inspector;
        let prefix = format!("{}ns:{}", inspector.store().settings.key_prefix, scope(namespace));
        // The lowest first, so that none is copied up again.
        for tier in inspector.tiers().iter().rev() {
            let mut cursor = None;
            loop {
                let (ids, next) = inspector.page(tier, &prefix, cursor.as_deref()).await?;
                let mut unread = &ids[..];
                while !unread.is_empty() {
                    let (some, rest) = unread.split_at(self.read_size.min(unread.len()));
                    self.sift(tier, some).await?;
                    progress(some.len());
                    unread = rest;
                }
                cursor = next;
                if cursor.is_none() {
                    break;
                }
            }
        }
        Ok(self.found)
    }

    async fn sift(&mut self, tier: &Arc<Link>, ids: &[EntryId]) -> Result<(), Error> {
        let keys: Vec<_> = ids.iter().map(|id| self.inspector.stored_key(id)).collect();
        let keys: Vec<_> = keys.iter().map(String::as_str).collect();
        let read = async { tier.backend.get_many(&keys).await };
        let stored = tier.run(Care::PATIENT.to(Operation::Read), read).await?;
        let sizes: Vec<_> = stored.iter().map(|it| Some(it.as_ref()?.bytes.len())).collect();
        let largest = sizes.iter().flatten().max().unwrap_or(&0);
        self.read_size =
            (READ_BYTES / (largest + 1)).clamp(1, READ_ENTRIES.min(2 * self.read_size));

        let lookups = self.inspector.judge(&Vec::from_iter(ids), stored).await?;
        let mut orphans = Vec::new();
        for ((key, size), lookup) in keys.into_iter().zip(sizes).zip(lookups) {
            if let (Some(size), Lookup::Absent) = (size, lookup) {
                self.found.entries += 1;
                self.found.bytes += size as u64;
                orphans.push(key);
            }
        }
        if self.deletes && !orphans.is_empty() {
            let delete = async { tier.backend.delete_many(&orphans).await };
            tier.run(Care::PATIENT.to(Operation::Delete), delete).await?;
        }
        Ok(())
    }
}
