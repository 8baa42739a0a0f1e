use std::{
    io::{self, Read},
    path::Path,
    sync::Barrier,
    thread,
    time::Duration,
};

use cachekit_backends::{Backend, Error, ErrorKind, SqliteBackend, SqliteOptions, Token};
use rusqlite::Connection;
use tempfile::TempDir;

use super::{
    Format, Options, as_child, assert_passes, assert_refused, eventually, scratch, snapshot,
    spawn_child,
};
use crate::{MINUTE, assert_conforms, put, read, wait};

fn execute(path: &Path, sql: &str) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(MINUTE).unwrap();
    connection.execute_batch(sql).unwrap();
    connection
}

fn count(connection: &Connection, table: &str) -> i64 {
    connection.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
}

fn impatient() -> SqliteOptions {
    SqliteBackend::options().busy_timeout(Duration::from_millis(20))
}

impl Format for SqliteBackend {
    const NAME: &str = "sqlite";

    fn open_with(path: &Path, with: Options) -> Result<Self, Error> {
        let options = Self::options().busy_timeout(MINUTE).exclusive(with.exclusive);
        options
            .verify(with.verify)
            .max_size(with.max_size)
            .sweep_interval(with.sweep_interval)
            .open(path)
    }

    fn make_foreign(path: &Path) {
        execute(path, "CREATE TABLE other (a)");
    }

    fn set_version(path: &Path, version: i64) -> TempDir {
        let _open = execute(path, &format!("PRAGMA user_version = {version}"));
        snapshot(path)
    }
}

#[test]
fn conforms_when_exclusive_and_without_fsync() {
    let (_folder, path) = scratch();
    assert_conforms(&SqliteBackend::options().exclusive(true).fsync(false).open(path).unwrap());
}

#[test]
fn exclusive_keeps_every_other_user_out() {
    if let Some(path) = as_child() {
        assert_refused(&path, ErrorKind::Locked, || SqliteBackend::open(&path));
        let other_program = Connection::open(&path).unwrap();
        other_program.busy_timeout(Duration::ZERO).unwrap();
        return assert!(other_program.execute_batch("DELETE FROM entries").is_err());
    }
    let (_folder, path) = scratch();
    let exclusive = impatient().exclusive(true);
    let shared = SqliteBackend::at(&path);
    assert!(!shared.is_exclusive());
    assert_refused(&path, ErrorKind::Locked, || exclusive.open(&path));
    drop(shared);

    let store = exclusive.open(&path).unwrap();
    assert!(store.is_exclusive());
    assert_passes(spawn_child("stores::sqlite::exclusive_keeps_every_other_user_out", &path, None));
    assert_refused(&path, ErrorKind::Locked, || SqliteBackend::open(&path));
    assert_refused(&path, ErrorKind::Locked, || exclusive.open(&path));
}

#[test]
fn a_long_transaction_locks_out_writes_but_not_reads() {
    let (_folder, path) = scratch();
    let store = impatient().open(&path).unwrap();
    put(&store, "key", "value");
    let other_program = execute(&path, "BEGIN IMMEDIATE");
    assert_refused(&path, ErrorKind::Locked, || wait(store.delete("key")));
    assert!(read(&store, "key").is_some());
    drop(other_program);
    assert!(wait(store.delete("key")).unwrap());
}

#[test]
fn refuses_a_store_that_lost_a_table() {
    let (_folder, path) = scratch();
    drop(SqliteBackend::at(&path));
    execute(&path, "DROP TABLE leases");
    assert_refused(&path, ErrorKind::Corrupt, || SqliteBackend::open(&path));
}

#[test]
fn threads_create_one_file_at_once() {
    let (_folder, path) = scratch();
    let (keys, start) = (["a", "b", "c", "d"], Barrier::new(4));
    thread::scope(|scope| {
        for key in keys {
            let (path, start) = (&path, &start);
            scope.spawn(move || {
                start.wait();
                put(&SqliteBackend::at(path), key, "value");
            });
        }
    });
    assert_eq!(wait(SqliteBackend::at(&path).delete_many(&keys)).unwrap(), 4);
}

#[test]
fn processes_create_one_file_at_once_and_share_it() {
    if let Some(path) = as_child() {
        io::stdin().read_to_end(&mut Vec::new()).unwrap();
        let store = SqliteBackend::at(&path);
        eventually(|| read(&store, "listening").is_some());
        let lease = wait(store.leases().unwrap().acquire("leased", Token::random(), MINUTE));
        assert!(lease.unwrap().busy_for.is_some());
        return wait(store.channel().unwrap().publish("topic", b"hello")).unwrap();
    }
    let (_folder, path) = scratch();
    let test = "stores::sqlite::processes_create_one_file_at_once_and_share_it";
    let mut children = [(); 2].map(|()| spawn_child(test, &path, None));
    children.iter_mut().for_each(|child| drop(child.stdin.take()));
    let store = SqliteBackend::at(&path);
    let mut subscription = wait(store.channel().unwrap().subscribe("topic")).unwrap();
    wait(store.leases().unwrap().acquire("leased", Token::random(), MINUTE * 10)).unwrap();
    put(&store, "listening", "");
    for child in children {
        assert_passes(child);
        assert_eq!(wait(subscription.next()).unwrap(), b"hello");
    }
}

#[test]
fn a_subscriber_that_was_trimmed_past_fails_and_can_start_again() {
    let (_folder, path) = scratch();
    let store = SqliteBackend::at(&path);
    let channel = store.channel().unwrap();
    wait(channel.publish("topic", b"before")).unwrap();
    let mut subscription = wait(channel.subscribe("topic")).unwrap();
    let other = execute(&path, "INSERT INTO messages VALUES (100000, 0, x'', x'')");
    assert!(wait(subscription.next()).unwrap_err().to_string().contains("trimmed"));

    let mut subscription = wait(channel.subscribe("topic")).unwrap();
    wait(channel.publish("topic", b"after")).unwrap();
    assert_eq!(wait(subscription.next()).unwrap(), b"after");
    assert_eq!(count(&other, "messages"), 2, "the first is over the count");
}

#[test]
fn old_leases_and_messages_are_swept_but_the_newest_message_stays() {
    let (_folder, path) = scratch();
    let sweep_interval = Duration::from_millis(10);
    let store = SqliteBackend::open_with(&path, Options { sweep_interval, ..Options::default() });
    let store = store.unwrap();
    for (key, length) in [("brief", sweep_interval), ("long", MINUTE * 10)] {
        wait(store.leases().unwrap().acquire(key, Token::random(), length)).unwrap();
        wait(store.channel().unwrap().publish("topic", b"")).unwrap();
    }
    let other = execute(&path, "UPDATE messages SET expires = 0");
    eventually(|| (count(&other, "leases"), count(&other, "messages")) == (1, 1));
}
