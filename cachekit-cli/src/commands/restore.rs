use std::{mem, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use cachekit::{
    Cache,
    inspect::{Inspector, StoredEntry},
};
use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use crate::{
    archive::{Archive, Record},
    failure::{Failure, Result},
    target::{Missing, Opening, Role, Target},
    terminal::{Consent, Output, humane},
    walk::Walk,
};

const BATCH_ENTRIES: usize = 1024;
const BATCH_BYTES: usize = 8 << 20;

/// Put a backup into a namespace, once the whole file has been checked
#[derive(Args)]
pub struct Restore {
    namespace: String,
    /// A backup, compressed or not; - is standard input
    file: PathBuf,
    /// Remove all that the namespace holds first, records in a source of truth too
    #[arg(long)]
    replace: bool,
    /// Leave out the entries that this cache cannot take, instead of refusing the backup
    #[arg(long)]
    skip_unfit: bool,
    /// Refuse a longer line. The default fits a value of 64 MiB
    #[arg(long, value_name = "SIZE", default_value = "96MiB")]
    max_line: ByteSize,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Default)]
struct Tally {
    restored: u64,
    expired: u64,
    unfit: u64,
}

impl Restore {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let unchanged = |failure: Failure| failure.and("Nothing was changed");
        let archive = Archive::open(&self.file, self.max_line.as_u64())?;
        let if_empty = verify(&archive).map_err(unchanged)?;
        let tally = target.with(Opening { if_empty, ..Missing::Create.into() }, |cache| {
            let inspector = Inspector::new(cache)?;
            let mut tally = Tally::default();
            self.rehearse(&archive, &inspector).map_err(unchanged)?;
            self.make_way(cache, &inspector)?;
            match self.put_all(&archive, &inspector, &mut tally) {
                Ok(()) => Ok(tally),
                Err(failure) => Err(failure.and(format_args!(
                    "{}At least {} had been restored; it is safe to restore again",
                    if self.replace { "The namespace was cleared. " } else { "" },
                    humane::entries(tally.restored),
                ))),
            }
        })?;
        let Tally { restored, expired, unfit } = tally;
        let mut text = format!("restored {} to {}", humane::entries(restored), self.namespace);
        for (count, why) in [(expired, "had expired"), (unfit, "did not fit this cache")] {
            if count > 0 {
                text += &format!("; {count} {why}");
            }
        }
        let json = json!({ "namespace": self.namespace, "restored": restored, "expired": expired, "unfit": unfit });
        output.result(text, json)
    }

    /// Finds out whether the cache takes every entry.
    fn rehearse(&self, archive: &Archive, inspector: &Inspector) -> Result {
        if self.skip_unfit {
            return Ok(());
        }
        let check = |record| self.admit(record, inspector, &mut Tally::default()).map(drop);
        archive.read("Checking entries", check).map(drop)
    }

    /// `None` for one that is left out.
    fn admit(
        &self,
        record: Record,
        inspector: &Inspector,
        tally: &mut Tally,
    ) -> Result<Option<StoredEntry>> {
        let entry = record.into_entry(&self.namespace);
        if entry.as_ref().is_ok_and(|entry| entry.remaining() == Some(Duration::ZERO)) {
            tally.expired += 1;
            return Ok(None);
        }
        match entry.and_then(|entry| inspector.check(&entry).map(|()| entry)) {
            Ok(entry) => Ok(Some(entry)),
            Err(_) if self.skip_unfit => {
                tally.unfit += 1;
                Ok(None)
            }
            Err(cause) => {
                Err(Failure::bad_input(cause).and("--skip-unfit leaves such entries out"))
            }
        }
    }

    fn make_way(&self, cache: &Cache, inspector: &Inspector) -> Result {
        let namespace = &self.namespace;
        if self.replace {
            self.consent
                .ask(format_args!("remove all that {namespace} holds, and then restore it"))?;
            return Ok(cache.blocking().namespace(namespace).clear()?);
        }
        if !self.consent.is_given() && Walk::new(inspector, Some(namespace)).next()?.is_some() {
            self.consent
                .ask(format_args!("overwrite the entries of {namespace} that the backup has"))?;
        }
        Ok(())
    }

    fn put_all(&self, archive: &Archive, inspector: &Inspector, tally: &mut Tally) -> Result {
        let put = |batch: Vec<StoredEntry>, tally: &mut Tally| {
            let count = batch.len() as u64;
            block_on(inspector.put(batch)).map(|()| tally.restored += count)
        };
        let (mut batch, mut bytes) = (Vec::new(), 0);
        archive.read("Restoring", |record| {
            let Some(entry) = self.admit(record, inspector, tally)? else { return Ok(()) };
            bytes += entry.bytes().len();
            batch.push(entry);
            if batch.len() >= BATCH_ENTRIES || bytes >= BATCH_BYTES {
                bytes = 0;
                put(mem::take(&mut batch), tally)?;
            }
            Ok(())
        })?;
        Ok(put(batch, tally)?)
    }
}

/// Reads the whole file before any store is opened, and gives the role that an empty one needs to take it.
fn verify(archive: &Archive) -> Result<Role> {
    let mut has_functions = false;
    let is_source = archive.read("Checking the file", |record| {
        has_functions |= record.is_a_functions();
        Ok(())
    })?;
    Ok(match (is_source, has_functions) {
        (false, _) => Role::Tier,
        (true, false) => Role::Source,
        (true, true) => Role::Both,
    })
}
