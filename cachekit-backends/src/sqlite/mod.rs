//! A store in an SQLite file.

mod changes;
mod file;
mod lock;
mod tables;

use std::{path::Path, sync::Arc, time::Duration};

use rusqlite::ErrorCode;

use crate::{
    Error, ErrorKind,
    embedded::{Engine, Fault, Settings, forward_to_engine},
};

/// A durable store in an SQLite file, which the processes of one host can share. It has leases, a
/// change channel and a scan.
///
/// Needs the `sqlite` feature.
///
/// Clones share one store. Dropping the last one waits for the queued writes and closes the file.
///
/// ```
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// use cachekit::backend::{Backend, SqliteBackend};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("cache.db");
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// SqliteBackend::open(&path)?.set("greeting", b"hello", None).await?;
/// assert!(SqliteBackend::open(&path)?.exists("greeting").await?);
/// # Ok::<(), cachekit_backends::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct SqliteBackend {
    engine: Arc<Engine>,
}

forward_to_engine!(SqliteBackend, "SQLite");

impl SqliteBackend {
    /// Opens or creates the file with the default options.
    ///
    /// # Errors
    ///
    /// As for [`SqliteOptions::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::options().open(path)
    }

    /// The default options, to change before opening.
    pub fn options() -> SqliteOptions {
        SqliteOptions::default()
    }
}

/// How to open a [`SqliteBackend`].
///
/// Needs the `sqlite` feature.
#[derive(Clone, Debug)]
#[must_use]
pub struct SqliteOptions {
    settings: Settings,
    exclusive: bool,
    busy_timeout: Duration,
    fsync: bool,
}

impl Default for SqliteOptions {
    fn default() -> Self {
        let busy_timeout = Duration::from_secs(5);
        Self { settings: Settings::default(), exclusive: false, busy_timeout, fsync: true }
    }
}

impl SqliteOptions {
    /// Whether to keep everything else out of the file while it is open. Off by default.
    pub fn exclusive(self, exclusive: bool) -> Self {
        Self { exclusive, ..self }
    }

    /// How long to wait for another process's transaction before failing as
    /// [`Locked`](ErrorKind::Locked). 5 seconds by default.
    pub fn busy_timeout(self, busy_timeout: Duration) -> Self {
        Self { busy_timeout, ..self }
    }

    /// Whether a write reaches the disk before it is acknowledged. On by default. Without it a write
    /// still outlasts its process, but a power loss can undo the latest ones, deletes included.
    pub fn fsync(self, fsync: bool) -> Self {
        Self { fsync, ..self }
    }

    /// Refuses, as [`Full`](ErrorKind::Full), a value that takes the pages in use past `bytes`.
    /// Nothing is evicted. There is no limit by default.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.settings.max_size = Some(bytes);
        self
    }

    /// How often expired rows are removed. 5 seconds by default.
    pub fn sweep_interval(mut self, interval: Duration) -> Self {
        self.settings.sweep_interval = interval;
        self
    }

    /// Whether opening reads the whole file to check its structure. On by default. Without it,
    /// damage is reported by the operation that meets it.
    pub fn verify(mut self, verify: bool) -> Self {
        self.settings.verify = verify;
        self
    }

    /// Opens the file, or creates it in a folder that exists. This blocks, and needs no runtime.
    ///
    /// # Errors
    ///
    /// A file that is [`Locked`](ErrorKind::Locked), [`Corrupt`](ErrorKind::Corrupt) (as another
    /// program's is) or of a [`NewerVersion`](ErrorKind::NewerVersion) is left as it was.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<SqliteBackend, Error> {
        let engine = Engine::start(path.as_ref(), self.settings, |path| file::open(path, self))?;
        Ok(SqliteBackend { engine: Arc::new(engine) })
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::*;
        let kind = match error.sqlite_error_code() {
            Some(DatabaseBusy | DatabaseLocked | FileLockingProtocolFailed) => ErrorKind::Locked,
            Some(DiskFull) => ErrorKind::Full,
            Some(TooBig) => ErrorKind::Limit,
            Some(PermissionDenied | ReadOnly) => ErrorKind::Forbidden,
            // The statements are fixed, so the last two mean a table or a column of the wrong shape.
            Some(DatabaseCorrupt | NotADatabase | Unknown) | None => ErrorKind::Corrupt,
            Some(_) => ErrorKind::Unavailable,
        };
        Self::caused(kind, error)
    }
}
