//! The lock that keeps an exclusive store and its other users apart.
//!
//! SQLite's own locks belong to the process, so they cannot tell two handles in one process apart.
//! This one is on a second file, because closing any descriptor of the first would drop SQLite's.

use std::{
    fs::{File, TryLockError},
    path::Path,
};

use crate::{
    ErrorKind,
    embedded::{Fault, Outcome},
};

pub(super) struct Lock(File);

impl Lock {
    pub fn take(path: &Path, exclusive: bool) -> Outcome<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let (taken, rival) = if exclusive {
            (file.try_lock(), "it is open elsewhere, so it cannot be opened exclusively")
        } else {
            (file.try_lock_shared(), "it is open exclusively elsewhere")
        };
        match taken {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(Fault::new(ErrorKind::Locked, rival)),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is starting holds a copy.
        let _ = self.0.unlock();
    }
}
