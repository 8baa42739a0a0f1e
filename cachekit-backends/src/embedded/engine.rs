//! One open store: its reading threads and its writer.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::RwLock;
use tokio::sync::oneshot;

use super::{
    edit::Edit,
    fault::{Fault, Outcome, contain},
    format::{Feed, Opened, Reader, Snapshot},
    settings::Settings,
    threads::Threads,
    writer::{self, Change, Durability},
};
use crate::{Error, ErrorKind, Watcher};

type Query = Box<dyn FnOnce(&mut dyn Reader) + Send>;

pub(crate) struct Engine {
    pub path: PathBuf,
    pub(super) exclusive: bool,
    pub(super) watchers: Arc<RwLock<Vec<Watcher>>>,
    // These end in this order. The writer is last, so that it can leave the file tidy.
    readers: Threads<Query>,
    _feeder: Option<Box<dyn Send + Sync>>,
    pub(super) writer: Threads<Box<dyn Change>>,
    pub(super) feed: Arc<dyn Feed>,
}

impl Engine {
    /// Starts on what `open` makes of the file. It is given the path with no links in it.
    pub fn start(
        path: &Path,
        settings: Settings,
        open: impl FnOnce(&Path) -> Outcome<Opened>,
    ) -> Result<Self, Error> {
        if settings.sweep_interval.is_zero() {
            return Err(Error::config("sweep_interval", "must be more than zero"));
        }
        let start = || {
            let Opened { writer, readers, feed, feeder, exclusive } = open(&resolve(path)?)?;
            let watchers = Arc::default();
            let writer = writer::start(writer, settings, Arc::clone(&watchers), path.to_owned())?;
            let readers = start_readers(readers)?;
            let path = path.to_owned();
            Ok(Self { path, exclusive, watchers, readers, _feeder: feeder, writer, feed })
        };
        contain(start).map_err(|fault| fault.at(path))
    }

    /// Runs `query` on one snapshot. `weight` is the bytes that it holds while it waits.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        weight: usize,
        query: impl Fn(&dyn Snapshot) -> Outcome<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let job = move |reader: &mut dyn Reader| {
            if reply.is_closed() {
                return;
            }
            let mut found = Err(Fault::stopped());
            let mut run = |snapshot: &dyn Snapshot| query(snapshot).map(|it| found = Ok(it));
            let _ = reply.send(contain(|| reader.read(&mut run)).and(found));
        };
        self.answer(self.readers.queue().push(Box::new(job), weight), answer).await
    }

    /// Runs `edit` atomically, after every write whose future was polled earlier.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        weight: usize,
        edit: impl Fn(&mut Edit<'_>) -> Outcome<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let change = writer::change(durability, edit, |outcome| drop(reply.send(outcome)));
        self.answer(self.writer.queue().push(change, weight), answer).await
    }

    pub(super) async fn answer<T>(
        &self,
        queued: Outcome,
        answer: oneshot::Receiver<Outcome<T>>,
    ) -> Result<T, Error> {
        let outcome = match queued {
            Ok(()) => answer.await.unwrap_or_else(|_| Err(Fault::stopped())),
            Err(fault) => Err(fault),
        };
        outcome.map_err(|fault| fault.at(&self.path))
    }
}

fn start_readers(readers: Vec<Box<dyn Reader>>) -> Outcome<Threads<Query>> {
    let mut threads = Threads::<Query>::new();
    for mut reader in readers {
        threads.spawn("cachekit-read", move |queue| {
            while let Some(queries) = queue.take(1, None) {
                queries.into_iter().for_each(|query| query(&mut *reader));
            }
        })?;
    }
    Ok(threads)
}

/// An absolute path also keeps SQLite from reading `:memory:` or `file:` as anything but a name.
fn resolve(path: &Path) -> Outcome<PathBuf> {
    let refuse = |problem: String| Fault::new(ErrorKind::Config, problem);
    let (Some(folder), Some(name), false) = (path.parent(), path.file_name(), path.is_dir()) else {
        return Err(refuse("the path does not name a file".into()));
    };
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    if !folder.is_dir() {
        return Err(refuse(format!("the folder {} does not exist", folder.display())));
    }
    Ok(path.canonicalize().or_else(|_| folder.canonicalize().map(|folder| folder.join(name)))?)
}
