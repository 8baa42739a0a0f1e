//! Importing the files that are put in a folder.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use clap::Args;
use tokio::task::block_in_place;

use super::{
    file_names,
    settling::{Look, Settling, look_at},
};
use crate::{
    arguments,
    failure::{self, Failure},
    gateway::{
        refusal::{Cause, Refusal, Result, invalid},
        service::Gateway,
    },
    records::Format,
    text::escape,
};

const WORKING: &str = "working";
const DONE: &str = "done";
const FAILED: &str = "failed";
const LONGEST_REST: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(5);
/// Leaves room for a time and an ending within the 255 bytes of a name.
const LONGEST_NAME: usize = 200;

#[derive(Args)]
#[command(next_help_heading = "Housekeeping")]
#[group(id = "inbox_settings")]
pub struct Settings {
    /// Import each NAMESPACE.csv, .tsv, .json or .jsonl that is put in this folder
    #[arg(long, value_name = "FOLDER")]
    inbox: Option<PathBuf>,
    /// The field with each record's key, in one namespace or in all [default: id]
    #[arg(long, value_name = "[NAMESPACE=]FIELD", requires = "inbox")]
    inbox_key: Vec<String>,
    /// How long a file must have been left alone
    #[arg(long, value_name = "TIME", default_value = "2s", requires = "inbox", value_parser = arguments::duration)]
    inbox_settle: Duration,
}

pub struct Inbox {
    folder: PathBuf,
    keys: Vec<String>,
    settling: Settling,
}

impl Settings {
    pub fn check(&self) -> failure::Result<Option<Inbox>> {
        let Some(folder) = self.inbox.clone() else { return Ok(None) };
        for outcome in [WORKING, DONE, FAILED] {
            fs::create_dir_all(folder.join(outcome))
                .map_err(|cause| Failure::file(&folder, cause))?;
        }
        Ok(Some(Inbox {
            folder,
            keys: self.inbox_key.clone(),
            settling: Settling::new(self.inbox_settle),
        }))
    }
}

impl Inbox {
    pub async fn run(mut self, gateway: Arc<Gateway>) {
        let mut rest = Duration::ZERO;
        while gateway.stopping.run_until_cancelled(tokio::time::sleep(rest)).await.is_some() {
            rest = match self.go_round(&gateway).await {
                Ok(()) => self.settling.time.min(LONGEST_REST),
                Err(refusal) => {
                    tracing::warn!("the inbox has to wait: {}", escape(&refusal.message));
                    RETRY
                }
            };
        }
    }

    /// A failure of the store ends the round, and leaves its file to be taken first in a later one.
    async fn go_round(&mut self, gateway: &Arc<Gateway>) -> Result {
        let working = self.folder.join(WORKING);
        fs::create_dir_all(&working)?;
        if gateway.cache.health().queued_invalidations > 0 {
            // An import would store one batch and fail, again and again.
            return Err(Cause::Unavailable.because("earlier writes have yet to be announced"));
        }
        let due = block_in_place(|| self.settling.due(&[&working, &self.folder]))?;
        for (look, path) in due.into_iter().take_while(|_| !gateway.stopping.is_cancelled()) {
            let claimed = working.join(path.file_name().unwrap_or_default());
            let is_reserved = [DONE, FAILED].iter().any(|name| path.ends_with(name));
            if is_reserved || path != claimed && claimed.exists() {
                continue;
            }
            // It is moved first. One that could not be moved afterwards would be imported again, over
            // later writes.
            match fs::rename(&path, &claimed) {
                Ok(()) => self.take(gateway, claimed, look).await?,
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                Err(cause) => self.pass_over(path, look, &cause),
            }
        }
        Ok(())
    }

    async fn take(&mut self, gateway: &Arc<Gateway>, path: PathBuf, look: Look) -> Result {
        let (file, name) = (open(&path), path.file_name().unwrap_or_default().to_string_lossy());
        // Another gateway may have it, or have finished it.
        let is_taken = file
            .as_ref()
            .is_ok_and(|it| matches!(it.try_lock(), Err(fs::TryLockError::WouldBlock)));
        if is_taken || look_at(&path).ok() != Some(look) {
            return Ok(());
        }
        let outcome = match file.as_ref().map(File::try_clone) {
            Ok(copy) => self.import(gateway, &name, copy?).await,
            Err(cause) => Err(invalid(format_args!("{name}: {cause}"))),
        };
        if let Err(refusal @ Refusal { cause: Cause::Unavailable | Cause::Internal, .. }) = outcome
        {
            return Err(refusal);
        }
        if look_at(&path).ok() == Some(look)
            && let Err(cause) = self.file_away(&path, &name, outcome)
        {
            self.pass_over(path, look, &cause);
        }
        Ok(())
    }

    fn pass_over(&mut self, path: PathBuf, look: Look, cause: &io::Error) {
        tracing::warn!(
            "{} is left alone, since it cannot be moved: {cause}",
            escape(&path.to_string_lossy())
        );
        self.settling.pass_over(path, look);
    }

    /// Says what was done.
    async fn import(&self, gateway: &Arc<Gateway>, name: &str, file: File) -> Result<String> {
        let format = Format::of(Path::new(name));
        let format = format.ok_or_else(|| {
            invalid(format_args!("{name}: its name does not end in .csv, .tsv, .json or .jsonl"))
        })?;
        let namespace = file_names::namespace_in(name);
        let own =
            self.keys.iter().rev().find_map(|it| it.strip_prefix(&namespace)?.strip_prefix('='));
        let key = own
            .or(self.keys.iter().rfind(|it| !it.contains('=')).map(String::as_str))
            .unwrap_or("id");
        let settings = arguments::from_flags([format!("--key={key}")]).map_err(invalid)?;
        let imported = gateway
            .import(gateway.region(&namespace)?, (name.to_owned(), file), format, settings)
            .await;
        let imported = imported.map_err(without_flags)?;
        let report = format!("{name}: imported {} records to {namespace}", imported.imported);
        Ok([report].into_iter().chain(imported.notes).collect::<Vec<_>>().join("; "))
    }

    fn file_away(&self, path: &Path, name: &str, outcome: Result<String>) -> io::Result<()> {
        let name = &name[name.ceil_char_boundary(name.len().saturating_sub(LONGEST_NAME))..];
        let name = format!("{}-{name}", file_names::of_time(SystemTime::now()));
        let folder = self.folder.join(if outcome.is_ok() { DONE } else { FAILED });
        fs::create_dir_all(&folder)?;
        match outcome {
            Ok(report) => tracing::info!("{}", escape(&report)),
            Err(refusal) => {
                tracing::warn!("{}", escape(&refusal.message));
                fs::write(
                    folder.join(format!("{name}.error.txt")),
                    format!("{}\n", escape(&refusal.message)),
                )?;
            }
        }
        fs::rename(path, folder.join(name))
    }
}

/// Its advice is for the command, and the inbox has only one of those flags.
fn without_flags(Refusal { cause, message }: Refusal) -> Refusal {
    let has_others = message.replace("--key", "").contains(" --");
    let advice = if has_others { ". Those flags belong to `cachekit import`" } else { "" };
    cause.because(message.replace("--key", "--inbox-key") + advice)
}

/// A link could lead to any file that the gateway can read, and a pipe would never end.
fn open(path: &Path) -> io::Result<File> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a plain file"));
    }
    File::open(path)
}
