//! Scheduled backups. Each is a folder with a file for every namespace, and gets its name once it is whole.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use clap::Args;
use futures_lite::future::block_on;

use super::file_names;
use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    gateway::service::Gateway,
    transfer::{backup, compress},
    walk::Walk,
};

const DRAFT: &str = ".partial";
const LOCK: &str = ".lock";
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "Housekeeping")]
#[group(id = "backups")]
pub struct Settings {
    /// Back every namespace up into this folder
    #[arg(long, value_name = "FOLDER")]
    backup_dir: Option<PathBuf>,
    /// The time from one backup to the next
    #[arg(long, value_name = "TIME", default_value = "1h", requires = "backup_dir", value_parser = arguments::duration)]
    backup_every: Duration,
    /// How many backups to keep
    #[arg(long, value_name = "COUNT", default_value = "24", requires = "backup_dir", value_parser = clap::value_parser!(u32).range(1..))]
    backup_keep: u32,
}

#[derive(Clone)]
pub struct Backups {
    folder: PathBuf,
    every: Duration,
    keep: usize,
}

impl Settings {
    pub fn check(&self) -> Result<Option<Backups>> {
        let Some(folder) = self.backup_dir.clone() else { return Ok(None) };
        fs::create_dir_all(&folder).map_err(|cause| Failure::file(&folder, cause))?;
        Ok(Some(Backups { folder, every: self.backup_every, keep: self.backup_keep as usize }))
    }
}

impl Backups {
    pub async fn run(self, gateway: Arc<Gateway>) {
        while !gateway.stopping.is_cancelled() {
            let (backups, own) = (self.clone(), gateway.clone());
            let outcome = tokio::task::spawn_blocking(move || backups.make_if_due(&own)).await;
            let rest = outcome.map_err(Failure::usage).flatten().unwrap_or_else(|failure| {
                tracing::warn!("no backup was made: {failure}");
                self.every.min(LONGEST_RETRY)
            });
            gateway.stopping.run_until_cancelled(tokio::time::sleep(rest)).await;
        }
    }

    /// Gives the time until the next. It goes by the folder, so restarts and other gateways change nothing.
    fn make_if_due(&self, gateway: &Gateway) -> Result<Duration> {
        let fail = |cause| Failure::file(&self.folder, cause);
        let lock = File::create(self.folder.join(LOCK)).map_err(fail)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Ok(self.every.min(LONGEST_RETRY));
        }
        let (began, mut earlier) = (SystemTime::now(), self.existing().map_err(fail)?);
        // One from the future shows that the clock has been set back.
        let age = earlier.iter().rev().find_map(|&time| began.duration_since(time).ok());
        if let Some(age) = age.filter(|&age| age < self.every) {
            return Ok(self.every - age);
        }
        let (draft, name) = (self.folder.join(DRAFT), file_names::of_time(began));
        let _usually_absent = fs::remove_dir_all(&draft);
        let entries = create_private(&draft).map_err(fail).and_then(|()| fill(gateway, &draft));
        let entries = entries.inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
        sync_folder(&draft);
        fs::rename(&draft, self.folder.join(&name)).map_err(fail)?;
        sync_folder(&self.folder);
        tracing::info!("backed up {entries} entries as {name}");
        while earlier.len() >= self.keep
            && let Some(oldest) = earlier.pop_first()
        {
            if let Err(cause) = fs::remove_dir_all(self.folder.join(file_names::of_time(oldest))) {
                tracing::warn!("cannot remove an old backup: {cause}");
            }
        }
        Ok(self.every.saturating_sub(began.elapsed().unwrap_or_default()))
    }

    /// Anything of another name is not ours, and stays.
    fn existing(&self) -> io::Result<BTreeSet<SystemTime>> {
        let names = fs::read_dir(&self.folder)?.map(|entry| Ok(entry?.file_name()));
        let names: Vec<_> = names.collect::<io::Result<_>>()?;
        Ok(names.iter().filter_map(|name| file_names::time_in(name.to_str()?)).collect())
    }
}

fn fill(gateway: &Gateway, folder: &Path) -> Result<u64> {
    let inspector = &gateway.inspector;
    let (mut namespaces, mut cursor, mut entries) = (BTreeSet::new(), None, 0);
    loop {
        let page = block_on(inspector.scan(None, cursor.as_deref()))?;
        namespaces.extend(page.ids.into_iter().map(|id| id.namespace));
        cursor = page.next;
        if cursor.is_none() {
            break;
        }
    }
    for namespace in &namespaces {
        let path = folder.join(file_names::of_namespace(namespace) + ".jsonl.gz");
        let file = File::create_new(&path).map_err(|cause| Failure::file(&path, cause))?;
        let mut walk = Walk::new(inspector, Some(namespace));
        let write =
            |sink: &mut dyn Write| backup::write(inspector, namespace, &mut walk, sink, &path);
        entries += compress(UntilStop(&file, gateway), &path, write)?;
        file.sync_all().map_err(|cause| Failure::file(&path, cause))?;
        if let Err(damage) = walk.finish() {
            tracing::warn!("the backup {damage}");
        }
    }
    if entries == 0 {
        // A store that has lost everything must not push out the backups that could restore it.
        return Err(Failure::new(Exit::Negative, "the store is empty, and has no accounts either"));
    }
    Ok(entries)
}

struct UntilStop<'a>(&'a File, &'a Gateway);

impl Write for UntilStop<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.stopping.is_cancelled() {
            return Err(io::Error::other("the gateway is stopping"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Only its owner can open it.
fn create_private(folder: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(false).create(folder)
}

fn sync_folder(folder: &Path) {
    let _not_on_every_system = File::open(folder).and_then(|folder| folder.sync_all());
}
