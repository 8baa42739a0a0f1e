//! A store in a redb file.

mod disk;
mod file;
mod tables;

use std::{path::Path, sync::Arc, time::Duration};

use crate::{
    Error, ErrorKind,
    embedded::{Engine, Fault, Settings, forward_to_engine},
};

/// How long opening waits for a file that is open elsewhere.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// A durable store in a redb file, which it locks. It has leases, a scan, and a change channel
/// among its clones.
///
/// Needs the `redb` feature.
///
/// Clones share one store. Dropping the last one waits for the queued writes and closes the file.
///
/// ```
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// use cachekit::backend::{Backend, RedbBackend};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("cache.redb");
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// RedbBackend::open(&path)?.set("greeting", b"hello", None).await?;
/// assert!(RedbBackend::open(&path)?.exists("greeting").await?);
/// # Ok::<(), cachekit_backends::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct RedbBackend {
    engine: Arc<Engine>,
}

forward_to_engine!(RedbBackend, "redb");

impl RedbBackend {
    /// Opens or creates the file with the default options.
    ///
    /// # Errors
    ///
    /// As for [`RedbOptions::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::options().open(path)
    }

    /// The default options, to change before opening.
    pub fn options() -> RedbOptions {
        RedbOptions::default()
    }
}

/// How to open a [`RedbBackend`].
///
/// Needs the `redb` feature.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RedbOptions(Settings);

impl RedbOptions {
    /// Refuses, as [`Full`](ErrorKind::Full), a value that takes the keys and values past `bytes`
    /// in all. The file is larger than that. Nothing is evicted. There is no limit by default.
    pub fn max_size(self, bytes: u64) -> Self {
        Self(Settings { max_size: Some(bytes), ..self.0 })
    }

    /// How often expired rows are removed. 5 seconds by default.
    pub fn sweep_interval(self, sweep_interval: Duration) -> Self {
        Self(Settings { sweep_interval, ..self.0 })
    }

    /// Whether opening reads the whole file to check its checksums. On by default, and always done
    /// after a crash. redb does not check them when it reads.
    pub fn verify(self, verify: bool) -> Self {
        Self(Settings { verify, ..self.0 })
    }

    /// Opens the file, or creates it in a folder that exists. This blocks, and needs no runtime.
    ///
    /// # Errors
    ///
    /// A file that is [`Locked`](ErrorKind::Locked), [`Corrupt`](ErrorKind::Corrupt) (as another
    /// program's is) or of a [`NewerVersion`](ErrorKind::NewerVersion) is left as it was.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<RedbBackend, Error> {
        // A cache that was just dropped lets go of its store from a background task.
        let give_up = std::time::Instant::now() + LOCK_PATIENCE;
        loop {
            match Engine::start(path.as_ref(), self.0, |path| file::open(path, self.0.verify)) {
                Err(cause)
                    if cause.kind() == crate::ErrorKind::Locked
                        && std::time::Instant::now() < give_up =>
                {
                    std::thread::sleep(LOCK_PATIENCE / 100)
                }
                started => return Ok(RedbBackend { engine: Arc::new(started?) }),
            }
        }
    }
}

impl From<redb::Error> for Fault {
    fn from(error: redb::Error) -> Self {
        use redb::Error::*;
        let kind = match error {
            Io(error) => return error.into(),
            ValueTooLarge(_) => ErrorKind::Limit,
            Corrupted(_) | UpgradeRequired(_) | LockPoisoned(_) => ErrorKind::Corrupt,
            TableTypeMismatch(_) | TypeDefinitionChanged(_) => ErrorKind::Corrupt,
            TableDoesNotExist(_) | TableIsMultimap(_) => ErrorKind::Corrupt,
            _ => ErrorKind::Unavailable,
        };
        Self::caused(kind, error)
    }
}

macro_rules! faults {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Fault {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

faults!(CommitError, DatabaseError, SetDurabilityError, StorageError, TableError, TransactionError);

impl From<redb::BackendError> for Fault {
    fn from(error: redb::BackendError) -> Self {
        redb::StorageError::from(error).into()
    }
}
