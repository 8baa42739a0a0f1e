//! The schema, and the statements on it.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::{SqliteOptions, lock::Lock};
use crate::{
    Token,
    embedded::{
        Fault, Outcome,
        format::{Expiry, Lease, Moment, Reader, Row, Snapshot, Transaction, Writer},
    },
};

/// Keys are blobs, because SQLite leaves text with a NUL in it undefined. `expires` comes before
/// `value`, so that reading it does not page through a large value.
pub(super) const SCHEMA: &str = "
    CREATE TABLE entries (key BLOB NOT NULL UNIQUE, expires INTEGER, value BLOB NOT NULL) STRICT;
    CREATE INDEX entries_by_expiry ON entries (expires) WHERE expires IS NOT NULL;
    CREATE TABLE leases (
        key BLOB PRIMARY KEY, holder TEXT NOT NULL, expires INTEGER NOT NULL,
        awaited INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX leases_by_expiry ON leases (expires);
    CREATE TABLE messages (
        id INTEGER PRIMARY KEY, expires INTEGER NOT NULL, topic BLOB NOT NULL, body BLOB NOT NULL
    ) STRICT;";

/// Fails if a part of the schema is missing.
pub(super) const PROBE: &str = "
    SELECT key, expires, value FROM entries LIMIT 0;
    SELECT key, holder, expires, awaited FROM leases LIMIT 0;
    SELECT id, expires, topic, body FROM messages LIMIT 0;";

/// The newest message always stays, so that ids are never used twice and a gap shows.
const SWEEPS: [&str; 3] = [
    "DELETE FROM entries WHERE rowid IN (SELECT rowid FROM entries WHERE expires <= ?1 LIMIT ?2)",
    "DELETE FROM leases WHERE key IN (SELECT key FROM leases WHERE expires <= ?1 LIMIT ?2)",
    "DELETE FROM messages WHERE id IN (SELECT id FROM messages ORDER BY id LIMIT ?2)
        AND expires <= ?1 AND id < (SELECT max(id) FROM messages)",
];

const MESSAGE_LIFE: Duration = Duration::from_secs(60);
const MOST_MESSAGES: i64 = 65_536;

pub(super) fn in_transaction(
    connection: &Connection,
    begin: &str,
    work: impl FnOnce() -> Outcome,
) -> Outcome {
    struct Rollback<'a>(&'a Connection);
    impl Drop for Rollback<'_> {
        fn drop(&mut self) {
            if !self.0.is_autocommit() {
                let _ = self.0.execute_batch("ROLLBACK");
            }
        }
    }
    let _unless_committed = Rollback(connection);
    connection.prepare_cached(begin)?.execute([])?;
    work()?;
    connection.prepare_cached("COMMIT")?.execute([])?;
    Ok(())
}

impl Reader for Connection {
    fn read(&mut self, query: &mut dyn FnMut(&dyn Snapshot) -> Outcome) -> Outcome {
        in_transaction(self, "BEGIN", || query(&Tables { connection: self, shared: false }))
    }
}

pub(super) struct FileWriter {
    connection: Connection,
    _lock: Lock,
    shared: bool,
    fsync: bool,
    /// What the connection is set to.
    syncing: Option<bool>,
}

impl FileWriter {
    pub fn new(connection: Connection, lock: Lock, options: &SqliteOptions) -> Self {
        let (shared, fsync) = (!options.exclusive, options.fsync);
        Self { connection, _lock: lock, shared, fsync, syncing: None }
    }
}

impl Writer for FileWriter {
    fn write(
        &mut self,
        sync: bool,
        edit: &mut dyn FnMut(&mut dyn Transaction) -> Outcome,
    ) -> Outcome {
        let (connection, sync) = (&self.connection, sync && self.fsync);
        if self.syncing != Some(sync) {
            connection.pragma_update(None, "synchronous", if sync { "FULL" } else { "NORMAL" })?;
            self.syncing = Some(sync);
        }
        let mut tables = Tables { connection, shared: self.shared };
        in_transaction(connection, "BEGIN IMMEDIATE", || edit(&mut tables))
    }
}

struct Tables<'a> {
    connection: &'a Connection,
    /// Whether messages are logged for other processes.
    shared: bool,
}

impl Tables<'_> {
    fn run(&self, sql: &str, values: impl Params) -> Outcome<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(values)?)
    }

    fn find<T>(&self, sql: &str, key: &str) -> Outcome<Option<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
    {
        let mut statement = self.connection.prepare_cached(sql)?;
        Ok(statement.query_row([key.as_bytes()], |row| T::try_from(row)).optional()?)
    }
}

impl Snapshot for Tables<'_> {
    fn row(&self, key: &str) -> Outcome<Option<Row>> {
        let found = self.find("SELECT expires, value FROM entries WHERE key = ?", key)?;
        Ok(found.map(|(at, bytes): (Option<i64>, _)| Row { bytes, expires: at.map(Moment) }))
    }

    fn expiry(&self, key: &str) -> Outcome<Option<Expiry>> {
        let found = self.find("SELECT expires FROM entries WHERE key = ?", key)?;
        Ok(found.map(|(at,): (Option<i64>,)| at.map(Moment)))
    }

    fn walk(&self, first: &str, visit: &mut dyn FnMut(&str, Expiry) -> bool) -> Outcome {
        let sql = "SELECT key, expires FROM entries WHERE key >= ? ORDER BY key";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query([first.as_bytes()])?;
        while let Some(row) = rows.next()? {
            let (key, at): (Vec<u8>, Option<i64>) = row.try_into()?;
            if !visit(str::from_utf8(&key).map_err(Fault::corrupt)?, at.map(Moment)) {
                break;
            }
        }
        Ok(())
    }
}

impl Transaction for Tables<'_> {
    fn put(&mut self, key: &str, bytes: &[u8], expires: Expiry) -> Outcome {
        let sql = "INSERT INTO entries VALUES (?1, ?2, ?3)
            ON CONFLICT (key) DO UPDATE SET expires = ?2, value = ?3";
        self.run(sql, params![key.as_bytes(), expires.map(|at| at.0), bytes]).map(drop)
    }

    fn remove(&mut self, key: &str) -> Outcome {
        self.run("DELETE FROM entries WHERE key = ?", [key.as_bytes()]).map(drop)
    }

    fn lease(&self, key: &str) -> Outcome<Option<Lease>> {
        let found = self.find("SELECT holder, expires, awaited FROM leases WHERE key = ?", key)?;
        Ok(found.and_then(|(holder, at, awaited): (String, _, _)| {
            Some(Lease { holder: Token::parse(holder.as_bytes())?, expires: Moment(at), awaited })
        }))
    }

    fn put_lease(&mut self, key: &str, lease: Lease) -> Outcome {
        let row = params![key.as_bytes(), lease.holder.to_string(), lease.expires.0, lease.awaited];
        self.run("REPLACE INTO leases VALUES (?, ?, ?, ?)", row).map(drop)
    }

    fn remove_lease(&mut self, key: &str) -> Outcome {
        self.run("DELETE FROM leases WHERE key = ?", [key.as_bytes()]).map(drop)
    }

    fn log(&mut self, topic: &str, message: &[u8], now: Moment) -> Outcome {
        if self.shared {
            let row = params![now.plus(MESSAGE_LIFE).0, topic.as_bytes(), message];
            self.run("INSERT INTO messages VALUES (NULL, ?, ?, ?)", row)?;
            let surplus = self.connection.last_insert_rowid() - MOST_MESSAGES;
            self.run("DELETE FROM messages WHERE id <= ?", [surplus])?;
        }
        Ok(())
    }

    fn sweep(&mut self, now: Moment, limit: usize) -> Outcome<usize> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        SWEEPS.iter().try_fold(0, |most, sql| Ok(self.run(sql, [now.0, limit])?.max(most)))
    }

    fn size(&self) -> Outcome<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size
            FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        let bytes: i64 = self.connection.prepare_cached(sql)?.query_row([], |row| row.get(0))?;
        Ok(bytes.unsigned_abs())
    }
}
