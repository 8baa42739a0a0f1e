use std::path::Path;

use cachekit_backends::{Backend, Error, ErrorKind, RedbBackend, Token};
use redb::{Database, TableDefinition};
use tempfile::TempDir;

use super::{
    Format, Options, as_child, assert_passes, assert_refused, scratch, snapshot, spawn_child,
};
use crate::{MINUTE, put, read, wait};

fn insert(path: &Path, table: &str, version: i64) -> Database {
    let database = Database::create(path).unwrap();
    let transaction = database.begin_write().unwrap();
    let table = TableDefinition::<&str, i64>::new(table);
    transaction.open_table(table).unwrap().insert("version", version).unwrap();
    transaction.commit().unwrap();
    database
}

impl Format for RedbBackend {
    const NAME: &str = "redb";

    fn open_with(path: &Path, with: Options) -> Result<Self, Error> {
        let options = Self::options().max_size(with.max_size).verify(with.verify);
        options.sweep_interval(with.sweep_interval).open(path)
    }

    fn make_foreign(path: &Path) {
        insert(path, "other", 1);
    }

    fn set_version(path: &Path, version: i64) -> TempDir {
        let _open = insert(path, "cachekit", version);
        snapshot(path)
    }
}

#[test]
fn an_open_file_is_locked() {
    if let Some(path) = as_child() {
        return assert_refused(&path, ErrorKind::Locked, || RedbBackend::open(&path));
    }
    let (folder, path) = scratch();
    let store = RedbBackend::at(&path);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1, "a draft was left");
    assert!(store.is_exclusive());
    assert_refused(&path, ErrorKind::Locked, || RedbBackend::open(&path));
    assert!(Database::open(&path).is_err());
    assert_passes(spawn_child("stores::redb::an_open_file_is_locked", &path, None));
    drop(store);
    let _other_program = Database::open(&path).unwrap();
    assert_refused(&path, ErrorKind::Locked, || RedbBackend::open(&path));
}

#[test]
fn a_crash_keeps_values_and_ends_leases() {
    let (_folder, path) = scratch();
    let acquire = |store: &RedbBackend| {
        wait(store.leases().unwrap().acquire("leased", Token::random(), MINUTE * 10)).unwrap()
    };
    let store = RedbBackend::at(&path);
    acquire(&store);
    put(&store, "key", "value");
    let crashed = snapshot(&path);
    let store = RedbBackend::at(&crashed.path().join("store"));
    assert_eq!(read(&store, "key").as_deref(), Some("value"));
    assert_eq!(acquire(&store).busy_for, None);
}
