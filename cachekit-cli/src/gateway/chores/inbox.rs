//! Importing the files that are put in a folder.

use std::{
    collections::HashMap,
    ffi::OsString,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use clap::Args;
use tokio::task::block_in_place;

use super::file_names;
use crate::{
    arguments,
    failure::{self, Failure},
    gateway::{
        refusal::{Cause, Result, invalid},
        service::Gateway,
    },
    records::Format,
    text::escape,
};

const DONE: &str = "done";
const FAILED: &str = "failed";
/// What programs call a file that they are still writing.
const UNFINISHED: [&str; 6] = [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];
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

/// A file's size and time.
type Look = (u64, Option<SystemTime>);

pub struct Inbox {
    folder: PathBuf,
    keys: Vec<String>,
    settle: Duration,
    /// How each file looked, and when it is due if that stays so.
    waiting: HashMap<OsString, (Look, Instant)>,
}

impl Settings {
    pub fn check(&self) -> failure::Result<Option<Inbox>> {
        let Some(folder) = self.inbox.clone() else { return Ok(None) };
        for outcome in [DONE, FAILED] {
            fs::create_dir_all(folder.join(outcome))
                .map_err(|cause| Failure::file(&folder, cause))?;
        }
        Ok(Some(Inbox {
            folder,
            keys: self.inbox_key.clone(),
            settle: self.inbox_settle,
            waiting: HashMap::new(),
        }))
    }
}

impl Inbox {
    pub async fn run(mut self, gateway: Arc<Gateway>) {
        let mut rest = Duration::ZERO;
        while gateway.stopping.run_until_cancelled(tokio::time::sleep(rest)).await.is_some() {
            rest = match self.go_round(&gateway).await {
                Ok(()) => self.settle.min(LONGEST_REST),
                Err(refusal) => {
                    tracing::warn!("the inbox has to wait: {}", escape(&refusal.message));
                    RETRY
                }
            };
        }
    }

    /// Takes the files that are due, the oldest first. A failure of the store leaves them where they are.
    async fn go_round(&mut self, gateway: &Arc<Gateway>) -> Result {
        let mut due = block_in_place(|| self.look())?;
        due.sort_by(|one, other| (one.1.1, &one.0).cmp(&(other.1.1, &other.0)));
        for (name, look) in due.into_iter().take_while(|_| !gateway.stopping.is_cancelled()) {
            let path = self.folder.join(&name);
            if block_in_place(|| is_being_written(&path)) {
                continue;
            }
            let (file, name) = (open(&path), name.to_string_lossy());
            // Another gateway may have it, or have moved it already.
            let is_taken = file
                .as_ref()
                .is_ok_and(|it| matches!(it.try_lock(), Err(fs::TryLockError::WouldBlock)));
            if is_taken || look_at(&path).ok() != Some(look) {
                continue;
            }
            let outcome = match file.as_ref().map(File::try_clone) {
                Ok(copy) => self.import(gateway, &name, copy?).await,
                Err(cause) => Err(invalid(format_args!("{name}: {cause}"))),
            };
            match outcome {
                Err(refusal) if refusal.cause.status_and_code().0 >= 500 => return Err(refusal),
                _ if look_at(&path).ok() != Some(look) => {}
                outcome => self.file_away(&path, &name, outcome)?,
            }
        }
        Ok(())
    }

    fn look(&mut self) -> io::Result<Vec<(OsString, Look)>> {
        let (mut earlier, now) = (std::mem::take(&mut self.waiting), Instant::now());
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let (name, is_folder) =
                (entry.file_name(), entry.file_type().is_ok_and(|it| it.is_dir()));
            let text = name.to_string_lossy().to_lowercase();
            let is_unfinished =
                text.starts_with(['.', '~']) || UNFINISHED.iter().any(|end| text.ends_with(end));
            if let (Ok(look), false) = (look_at(&entry.path()), is_folder || is_unfinished) {
                let unchanged = earlier.remove(&name).filter(|it| it.0 == look);
                self.waiting.insert(name, unchanged.unwrap_or((look, now + self.settle)));
            }
        }
        let due = self.waiting.iter().filter(|(_, (_, due))| *due <= now);
        Ok(due.map(|(name, (look, _))| (name.clone(), *look)).collect())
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
        let imported =
            imported.map_err(|it| it.cause.because(it.message.replace("--key", "--inbox-key")))?;
        let report = format!("{name}: imported {} records to {namespace}", imported.imported);
        Ok([report].into_iter().chain(imported.notes).collect::<Vec<_>>().join("; "))
    }

    fn file_away(&self, path: &Path, name: &str, outcome: Result<String>) -> Result {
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
            .map_err(|cause| Cause::Internal.because(format_args!("cannot move a file: {cause}")))
    }
}

fn look_at(path: &Path) -> io::Result<Look> {
    fs::symlink_metadata(path).map(|it| (it.len(), it.modified().ok()))
}

/// A link could lead to any file that the gateway can read, and a pipe would never end.
fn open(path: &Path) -> io::Result<File> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a plain file"));
    }
    File::open(path)
}

/// Whether some process has it open for writing, as far as Linux lets this one see.
fn is_being_written(path: &Path) -> bool {
    let Ok(path) = fs::canonicalize(path) else { return false };
    let list = |folder: PathBuf| {
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    // The link of a descriptor has the permissions that it was opened with.
    let writes =
        |link: &PathBuf| fs::symlink_metadata(link).is_ok_and(|it| !it.permissions().readonly());
    let descriptors = list("/proc".into()).flat_map(|process| list(process.join("fd")));
    descriptors
        .filter(|link| fs::read_link(link).is_ok_and(|it| it == path))
        .any(|link| writes(&link))
}
