//! The schema, and the operations on it.

use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, Table, TableDefinition, TableError,
    WriteTransaction,
};

use crate::{
    Token,
    embedded::{
        Fault, Outcome, VERSION, check_version,
        format::{Expiry, Lease, Moment, Row, Snapshot, Transaction},
    },
};

/// Bytes, because redb checks a `&str` again at every comparison.
type Key = &'static [u8];
/// When it expires, and the value.
type Entry = (Option<i64>, &'static [u8]);
/// When it expires, whether it is awaited, and the holder.
type Held = (i64, bool, &'static [u8]);
type Due = (i64, Key);

/// Its name is the application id. It holds `version`, and `size`: the bytes of keys and values.
const META: TableDefinition<&str, i64> = TableDefinition::new("cachekit");
const ENTRIES: TableDefinition<Key, Entry> = TableDefinition::new("entries");
const ENTRIES_DUE: TableDefinition<Due, ()> = TableDefinition::new("entries_by_expiry");
const LEASES: TableDefinition<Key, Held> = TableDefinition::new("leases");
const LEASES_DUE: TableDefinition<Due, ()> = TableDefinition::new("leases_by_expiry");

/// Accepts a blank database, or a store of this version.
pub(super) fn check(database: &Database) -> Outcome {
    let snapshot = database.begin_read()?;
    if snapshot.list_tables()?.count() + snapshot.list_multimap_tables()?.count() == 0 {
        return Ok(());
    }
    let meta = match snapshot.open_table(META) {
        Err(TableError::Storage(error)) => return Err(error.into()),
        meta => meta.map_err(|_| Fault::foreign())?,
    };
    check_version(meta.get("version")?.ok_or_else(Fault::foreign)?.value())?;
    snapshot.open_table(ENTRIES)?;
    snapshot.open_table(ENTRIES_DUE)?;
    Ok(())
}

/// Creates what is missing, and ends the leases of the process that had the file before.
pub(super) fn prepare(database: &Database) -> Outcome {
    let transaction = database.begin_write()?;
    transaction.open_table(META)?.insert("version", VERSION)?;
    transaction.delete_table(LEASES)?;
    transaction.delete_table(LEASES_DUE)?;
    edit(&transaction, &mut |_| Ok(()))?;
    Ok(transaction.commit()?)
}

pub(super) fn read(
    snapshot: &ReadTransaction,
    query: &mut dyn FnMut(&dyn Snapshot) -> Outcome,
) -> Outcome {
    query(&Tables { entries: snapshot.open_table(ENTRIES)?, rest: () })
}

/// Returns whether anything changed.
pub(super) fn edit(
    transaction: &WriteTransaction,
    edit: &mut dyn FnMut(&mut dyn Transaction) -> Outcome,
) -> Outcome<bool> {
    let mut meta = transaction.open_table(META)?;
    let size = meta.get("size")?.map_or(0, |size| size.value());
    let rest = Rest {
        entries_due: transaction.open_table(ENTRIES_DUE)?,
        leases: transaction.open_table(LEASES)?,
        leases_due: transaction.open_table(LEASES_DUE)?,
        size,
        changed: false,
    };
    let mut tables = Tables { entries: transaction.open_table(ENTRIES)?, rest };
    edit(&mut tables)?;
    if tables.rest.size != size {
        meta.insert("size", tables.rest.size)?;
    }
    Ok(tables.rest.changed)
}

struct Tables<E, R> {
    entries: E,
    rest: R,
}

/// What only a writer opens.
struct Rest<'a> {
    entries_due: Table<'a, Due, ()>,
    leases: Table<'a, Key, Held>,
    leases_due: Table<'a, Due, ()>,
    size: i64,
    changed: bool,
}

impl Rest<'_> {
    /// Accounts for an entry that was removed or replaced.
    fn forget(&mut self, key: &[u8], (expires, bytes): (Option<i64>, &[u8])) -> Outcome {
        if let Some(at) = expires {
            self.entries_due.remove((at, key))?;
        }
        self.size -= weight(key, bytes);
        self.changed = true;
        Ok(())
    }
}

fn weight(key: &[u8], bytes: &[u8]) -> i64 {
    (key.len() + bytes.len()) as i64
}

fn text(key: &[u8]) -> Outcome<&str> {
    str::from_utf8(key).map_err(Fault::corrupt)
}

fn due(index: &Table<'_, Due, ()>, now: Moment, limit: usize) -> Outcome<Vec<String>> {
    let rows = index.range(..(now.0.saturating_add(1), &[][..]))?.take(limit);
    rows.map(|row| Ok(text(row?.0.value().1)?.to_owned())).collect()
}

impl<E: ReadableTable<Key, Entry>, R> Snapshot for Tables<E, R> {
    fn row(&self, key: &str) -> Outcome<Option<Row>> {
        Ok(self.entries.get(key.as_bytes())?.map(|entry| {
            let (at, bytes) = entry.value();
            Row { bytes: bytes.to_vec(), expires: at.map(Moment) }
        }))
    }

    fn expiry(&self, key: &str) -> Outcome<Option<Expiry>> {
        Ok(self.entries.get(key.as_bytes())?.map(|entry| entry.value().0.map(Moment)))
    }

    fn walk(&self, first: &str, visit: &mut dyn FnMut(&str, Expiry) -> bool) -> Outcome {
        for row in self.entries.range(first.as_bytes()..)? {
            let (key, entry) = row?;
            if !visit(text(key.value())?, entry.value().0.map(Moment)) {
                break;
            }
        }
        Ok(())
    }
}

impl<'a> Transaction for Tables<Table<'a, Key, Entry>, Rest<'a>> {
    fn put(&mut self, key: &str, bytes: &[u8], expires: Expiry) -> Outcome {
        let (key, expires) = (key.as_bytes(), expires.map(|at| at.0));
        if let Some(old) = self.entries.insert(key, (expires, bytes))? {
            self.rest.forget(key, old.value())?;
        }
        if let Some(at) = expires {
            self.rest.entries_due.insert((at, key), ())?;
        }
        self.rest.size += weight(key, bytes);
        self.rest.changed = true;
        Ok(())
    }

    fn remove(&mut self, key: &str) -> Outcome {
        let old = self.entries.remove(key.as_bytes())?;
        old.map_or(Ok(()), |old| self.rest.forget(key.as_bytes(), old.value()))
    }

    fn lease(&self, key: &str) -> Outcome<Option<Lease>> {
        Ok(self.rest.leases.get(key.as_bytes())?.and_then(|held| {
            let (at, awaited, holder) = held.value();
            Some(Lease { holder: Token::parse(holder)?, expires: Moment(at), awaited })
        }))
    }

    fn put_lease(&mut self, key: &str, lease: Lease) -> Outcome {
        self.remove_lease(key)?;
        let (key, holder) = (key.as_bytes(), lease.holder.to_string());
        self.rest.leases.insert(key, (lease.expires.0, lease.awaited, holder.as_bytes()))?;
        self.rest.leases_due.insert((lease.expires.0, key), ())?;
        self.rest.changed = true;
        Ok(())
    }

    fn remove_lease(&mut self, key: &str) -> Outcome {
        if let Some(old) = self.rest.leases.remove(key.as_bytes())? {
            self.rest.leases_due.remove((old.value().0, key.as_bytes()))?;
            self.rest.changed = true;
        }
        Ok(())
    }

    fn sweep(&mut self, now: Moment, limit: usize) -> Outcome<usize> {
        let entries = due(&self.rest.entries_due, now, limit)?;
        entries.iter().try_for_each(|key| self.remove(key))?;
        let leases = due(&self.rest.leases_due, now, limit)?;
        leases.iter().try_for_each(|key| self.remove_lease(key))?;
        Ok(entries.len().max(leases.len()))
    }

    fn size(&self) -> Outcome<u64> {
        Ok(self.rest.size.try_into().unwrap_or(0))
    }
}
