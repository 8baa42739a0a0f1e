//! Opens the file, runs transactions on it, and reopens it after an I/O error.

use std::{
    fs,
    path::Path,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use parking_lot::RwLock;
use redb::{Database, Durability, ReadableDatabase, StorageBackend};

use super::{
    disk::{Direct, Disk, Rehearsal},
    tables,
};
use crate::{
    Token,
    embedded::{
        Fault, Outcome, READERS, contain,
        format::{Opened, Reader, Snapshot, Transaction, Writer},
    },
};

/// redb's own default is 1 GiB.
const PAGE_CACHE: usize = 64 << 20;

pub(super) fn open(path: &Path, verify: bool) -> Outcome<Opened> {
    if !path.exists() {
        create(path);
    }
    let disk = Disk::lock(path)?;
    tables::check(&load(Rehearsal::new(&disk)?, verify)?)?;
    let database = load(Direct(Arc::clone(&disk)), false)?;
    tables::prepare(&database)?;
    let store = Arc::new(Store { database: RwLock::new(Some(database)), disk });
    let readers = (0..READERS).map(|_| Box::new(Arc::clone(&store)) as _).collect();
    Ok(Opened::exclusive(Box::new(store), readers))
}

/// A process killed while redb starts a file would leave one that is refused for good, so the file
/// gets its name once it is whole. If that fails, as it does without hard links, it is made in place.
fn create(path: &Path) {
    let draft = path.with_added_extension(Token::random().to_string());
    if Database::create(&draft).and_then(Database::close).is_ok() {
        let _ = fs::hard_link(&draft, path);
    }
    let _ = fs::remove_file(draft);
}

fn load(file: impl StorageBackend, verify: bool) -> Outcome<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(PAGE_CACHE).set_check_integrity_on_open(verify);
    Ok(builder.create_with_backend(file)?)
}

struct Store {
    /// `None` if reopening failed.
    database: RwLock<Option<Database>>,
    disk: Arc<Disk>,
}

impl Store {
    fn with(&self, work: impl FnOnce(&Database) -> Outcome) -> Outcome {
        if self.disk.failed.load(SeqCst) {
            self.reopen()?;
        }
        work(self.database.read().as_ref().ok_or_else(Fault::stopped)?)
    }

    /// Without this, a disk that was full for a moment would fail the store for good.
    fn reopen(&self) -> Outcome {
        let mut database = self.database.write();
        if self.disk.failed.load(SeqCst) {
            close(&mut database);
            *database = Some(load(Direct(Arc::clone(&self.disk)), false)?);
            self.disk.failed.store(false, SeqCst);
        }
        Ok(())
    }
}

/// Closing writes, and so it too can meet a damaged page.
fn close(database: &mut Option<Database>) {
    let _ = contain(|| {
        *database = None;
        Ok(())
    });
}

impl Drop for Store {
    fn drop(&mut self) {
        close(self.database.get_mut());
    }
}

impl Reader for Arc<Store> {
    fn read(&mut self, query: &mut dyn FnMut(&dyn Snapshot) -> Outcome) -> Outcome {
        let mut read = || self.with(|database| tables::read(&database.begin_read()?, query));
        // The writer's I/O error also fails the reads that are under way.
        read().or_else(|_| read())
    }
}

impl Writer for Arc<Store> {
    fn write(
        &mut self,
        sync: bool,
        edit: &mut dyn FnMut(&mut dyn Transaction) -> Outcome,
    ) -> Outcome {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(if sync {
                Durability::Immediate
            } else {
                Durability::None
            })?;
            if tables::edit(&transaction, edit)? {
                Ok(transaction.commit()?)
            } else {
                Ok(transaction.abort()?)
            }
        })
    }
}
