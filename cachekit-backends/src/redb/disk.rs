//! The file under redb: locked for as long as the store is open, however often redb reopens it.

use std::{
    fs::File,
    io,
    ops::Bound::Unbounded,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend, backends::FileBackend};

use crate::{
    ErrorKind,
    embedded::{Fault, Outcome},
};

#[derive(Debug)]
pub(super) struct Disk {
    file: FileBackend,
    /// After an I/O error, redb refuses everything until it is reopened.
    pub failed: AtomicBool,
}

impl Disk {
    pub fn lock(path: &Path) -> Outcome<Arc<Self>> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let disk = Self { file: FileBackend::new(file), failed: AtomicBool::new(false) };
        if !disk.file.try_lock_range(Unbounded, Unbounded)? {
            return Err(Fault::new(ErrorKind::Locked, "it is open elsewhere"));
        }
        // A new file's name must outlast a power loss too. Not every system can sync a folder.
        if let Some(folder) = path.parent() {
            let _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(Arc::new(disk))
    }

    fn note<T>(&self, result: Result<T, BackendError>) -> Result<T, BackendError> {
        result.inspect_err(|_| self.failed.store(true, SeqCst))
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.file.close();
    }
}

/// Reads and writes the file, and leaves its lock alone.
#[derive(Debug)]
pub(super) struct Direct(pub Arc<Disk>);

impl StorageBackend for Direct {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.note(self.0.file.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.note(self.0.file.read(offset, out))
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.note(self.0.file.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.0.note(self.0.file.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.note(self.0.file.write(offset, data))
    }
}

/// Reads the file, and keeps writes in memory. redb writes to a file just to open it, and cannot
/// open one read-only after a crash, so this is how to look at one without changing it.
#[derive(Debug)]
pub(super) struct Rehearsal {
    disk: Arc<Disk>,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the file has never been cut off.
    original: u64,
    writes: Vec<(u64, Vec<u8>)>,
}

impl Rehearsal {
    pub fn new(disk: &Arc<Disk>) -> Outcome<Self> {
        let len = disk.file.len()?;
        let changes = Mutex::new(Changes { len, original: len, writes: Vec::new() });
        Ok(Self { disk: Arc::clone(disk), changes })
    }
}

/// How many of `count` bytes from `offset` lie before `end`.
fn within(offset: u64, count: usize, end: u64) -> usize {
    usize::try_from(end.saturating_sub(offset)).map_or(count, |room| room.min(count))
}

impl StorageBackend for Rehearsal {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes.lock();
        if within(offset, out.len(), changes.len) < out.len() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (old, new) = out.split_at_mut(within(offset, out.len(), changes.original));
        self.disk.file.read(offset, old)?;
        new.fill(0);
        for (at, data) in &changes.writes {
            let (skip_data, skip_out) =
                (within(*at, data.len(), offset), within(offset, out.len(), *at));
            out[skip_out..].iter_mut().zip(&data[skip_data..]).for_each(|(to, from)| *to = *from);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.lock();
        changes.len = len;
        changes.original = changes.original.min(len);
        changes
            .writes
            .iter_mut()
            .for_each(|(at, data)| data.truncate(within(*at, data.len(), len)));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.changes.lock().writes.push((offset, data.to_vec()));
        Ok(())
    }
}
