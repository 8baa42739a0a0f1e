//! Opens the file: checks whose it is, creates the schema, and makes the connections.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use rusqlite::{Connection, OpenFlags, config::DbConfig};

use super::{
    SqliteOptions, changes,
    lock::Lock,
    tables::{self, FileWriter, in_transaction},
};
use crate::{
    ErrorKind,
    embedded::{
        Fault, Outcome, READERS, VERSION, check_version,
        format::{Opened, Reader},
    },
};

const APPLICATION_ID: i32 = i32::from_be_bytes(*b"ckit");
const SMALLEST_PAGE: u64 = 512;
const PAGE: u64 = 4096;

/// SQLite's own back-off grows to 100 ms, and then loses every race to a busy process.
const RETRY: Duration = Duration::from_millis(1);

pub(super) fn open(path: &Path, options: &SqliteOptions) -> Outcome<Opened> {
    let lock_path = beside(path, "-lock");
    let take_lock = || Lock::take(&lock_path, options.exclusive);
    // No lock file is made beside a file that turns out not to be ours.
    let lock = lock_path.exists().then(take_lock).transpose()?;
    inspect(path, options)?;
    let lock = lock.map_or_else(take_lock, Ok)?;

    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connect = || connect(path, flags, options.exclusive, options.busy_timeout);
    let writer = connect()?;
    // A change of journal mode can fail as busy without waiting.
    let began = Instant::now();
    while let Err(fault) = prepare(&writer, options.exclusive) {
        if fault.kind != ErrorKind::Locked || began.elapsed() >= options.busy_timeout {
            return Err(fault);
        }
        thread::sleep(RETRY);
    }

    let writer = Box::new(FileWriter::new(writer, lock, options));
    let readers = (0..READERS).map(|_| Ok(Box::new(connect()?) as Box<dyn Reader>));
    let readers = readers.collect::<Outcome<_>>()?;
    if options.exclusive {
        return Ok(Opened::exclusive(writer, readers));
    }
    let (feed, feeder) = changes::start(connect()?, path.to_owned())?;
    Ok(Opened { readers, feed, feeder: Some(feeder), writer, exclusive: false })
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn connect(path: &Path, flags: OpenFlags, alone: bool, patience: Duration) -> Outcome<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    // Unlike `locking_mode`, this shuts out other programs and still lets our readers in.
    let mut connection = if alone && cfg!(unix) {
        Connection::open_with_flags_and_vfs(path, flags, "unix-excl")?
    } else {
        Connection::open_with_flags(path, flags)?
    };
    let mut began = Instant::now();
    connection.busy_handler(Some(move |tries| {
        if tries == 0 {
            began = Instant::now();
        }
        thread::sleep(RETRY);
        began.elapsed() < patience
    }))?;
    connection.set_prepared_statement_cache_capacity(32);
    Ok(connection)
}

/// Refuses a file that this release must not write to, and does not change it.
fn inspect(path: &Path, options: &SqliteOptions) -> Outcome {
    let length = path.metadata().map_or(0, |file| file.len());
    match length {
        0 => return Ok(()),
        1..SMALLEST_PAGE => return Err(Fault::corrupt("it is shorter than one page")),
        _ => {}
    }
    // A connection that can write cleans up its side files, but it would also recover from another
    // program's crash. Ours have a rollback journal only while their first page is written.
    let flags = if length > PAGE && beside(path, "-journal").exists() {
        OpenFlags::SQLITE_OPEN_READ_ONLY
    } else {
        OpenFlags::SQLITE_OPEN_READ_WRITE
    };
    let has_log = beside(path, "-wal").exists();
    let connection = connect(path, flags, false, options.busy_timeout)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    in_transaction(&connection, "BEGIN", || {
        if is_blank(&connection)? {
            return Ok(());
        }
        connection.execute_batch(tables::PROBE)?;
        if !options.settings.verify {
            return Ok(());
        }
        let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |it| it.get(0))?;
        if verdict == "ok" { Ok(()) } else { Err(Fault::corrupt(verdict.replace('\n', " "))) }
    })
}

/// `false` for a store of this version, and an error for anything else that holds data.
fn is_blank(connection: &Connection) -> Outcome<bool> {
    let header = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
        FROM pragma_application_id, pragma_user_version";
    match connection.query_row(header, [], |row| <(i32, i64, i64)>::try_from(row))? {
        (0, 0, 0) => Ok(true),
        (APPLICATION_ID, version, _) => check_version(version).map(|()| false),
        _ => Err(Fault::foreign()),
    }
}

fn prepare(connection: &Connection, exclusive: bool) -> Outcome {
    let mode: String = connection.query_row("PRAGMA journal_mode = WAL", [], |row| row.get(0))?;
    if mode != "wal" {
        return Err(Fault::new(ErrorKind::Config, "its file system does not support SQLite's WAL"));
    }
    connection.execute_batch(
        "PRAGMA fullfsync = ON; PRAGMA cache_size = -16384; PRAGMA journal_size_limit = 67108864",
    )?;
    if !exclusive && !is_blank(connection)? {
        return Ok(());
    }
    in_transaction(connection, "BEGIN IMMEDIATE", || {
        // Another process may have got here first.
        if is_blank(connection)? {
            connection.execute_batch(tables::SCHEMA)?;
            connection.pragma_update(None, "application_id", APPLICATION_ID)?;
            connection.pragma_update(None, "user_version", VERSION)?;
        }
        if exclusive {
            // Their holders are gone.
            connection.execute("DELETE FROM leases WHERE true", [])?;
        }
        Ok(())
    })
}
