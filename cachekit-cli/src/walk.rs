//! Going through the live entries of a cache, in bounded memory.

use std::{collections::VecDeque, time::SystemTime};

use base64::{Engine, engine::general_purpose::STANDARD};
use cachekit::inspect::{EntryId, Inspector, Lookup, StoredEntry, Value};
use futures_lite::future::block_on;

use crate::{
    failure::{Exit, Failure, Result},
    terminal::humane,
};

/// Sizes are not known before reading, so a read grows towards these as entries turn out small.
const READ_BYTES: usize = 8 << 20;
const READ_ENTRIES: usize = 500;

/// What the commands call an entry: a namespace's key as it was given, and a function's as the
/// library's `key()` gives it.
pub fn key_of(inspector: &Inspector, id: &EntryId) -> String {
    if id.function.is_some() { inspector.stored_key(id) } else { id.key.clone() }
}

/// The inverse of [`key_of`]. A namespace's key can look like a function's, so there may be two.
pub fn ids_of(inspector: &Inspector, namespace: &str, key: &str) -> Vec<EntryId> {
    let call =
        inspector.identify(key).filter(|id| id.namespace == namespace && id.function.is_some());
    [EntryId::key(namespace, key)].into_iter().chain(call).collect()
}

/// `None` for ciphertext.
pub fn json_of(value: Value) -> Option<String> {
    match value {
        Value::Json(json) => Some(json),
        Value::Bytes(bytes) => Some(format!(r#"{{"$base64":"{}"}}"#, STANDARD.encode(bytes))),
        _ => None,
    }
}

pub struct Walk<'a> {
    inspector: &'a Inspector,
    namespace: Option<&'a str>,
    wanted: Box<dyn Fn(&EntryId) -> bool + 'a>,
    cursor: Option<String>,
    pages_left: usize,
    ids: VecDeque<EntryId>,
    entries: VecDeque<StoredEntry>,
    read_size: usize,
    /// A moment before the latest entry was read, from which its lifetime counts.
    pub read_at: SystemTime,
    /// Whether an entry was listed but not there, as an orphan is.
    pub has_met_absent: bool,
    damaged: u64,
    first_damage: Option<String>,
}

impl<'a> Walk<'a> {
    pub fn new(inspector: &'a Inspector, namespace: Option<&'a str>) -> Self {
        Self {
            inspector,
            namespace,
            wanted: Box::new(|_| true),
            cursor: None,
            pages_left: usize::MAX,
            ids: VecDeque::new(),
            entries: VecDeque::new(),
            read_size: 1,
            read_at: SystemTime::now(),
            has_met_absent: false,
            damaged: 0,
            first_damage: None,
        }
    }

    /// Other entries are not read.
    pub fn only(self, wanted: impl Fn(&EntryId) -> bool + 'a) -> Self {
        Self { wanted: Box::new(wanted), ..self }
    }

    /// Ends after a few pages.
    pub fn sample(self) -> Self {
        Self { pages_left: 10, ..self }
    }

    pub fn next(&mut self) -> Result<Option<StoredEntry>> {
        while self.entries.is_empty() {
            if !self.ids.is_empty() {
                self.read()?;
            } else if self.pages_left > 0 {
                self.list()?;
            } else {
                break;
            }
        }
        Ok(self.entries.pop_front())
    }

    /// Whether anything is stored, live or not. No entry is read.
    pub fn lists_any(mut self) -> Result<bool> {
        while self.ids.is_empty() && self.pages_left > 0 {
            self.list()?;
        }
        Ok(!self.ids.is_empty())
    }

    fn list(&mut self) -> Result {
        let page = block_on(self.inspector.scan(self.namespace, self.cursor.as_deref()))?;
        self.ids.extend(page.ids.into_iter().filter(&self.wanted));
        self.pages_left = if page.next.is_some() { self.pages_left - 1 } else { 0 };
        self.cursor = page.next;
        Ok(())
    }

    fn read(&mut self) -> Result {
        let ids: Vec<_> = self.ids.drain(..self.read_size.min(self.ids.len())).collect();
        self.read_at = SystemTime::now();
        for (id, lookup) in ids.iter().zip(block_on(self.inspector.read(&ids))?) {
            match lookup {
                Lookup::Live(entry) => self.entries.push_back(entry),
                Lookup::Damaged(cause) => {
                    self.damaged += 1;
                    let key = key_of(self.inspector, id);
                    self.first_damage.get_or_insert(format!("{key} in {}: {cause}", id.namespace));
                }
                _ => self.has_met_absent = true,
            }
        }
        let largest = self.entries.iter().map(|entry| entry.bytes().len()).max().unwrap_or(0);
        self.read_size =
            (READ_BYTES / (largest + 1)).clamp(1, READ_ENTRIES.min(2 * self.read_size));
        Ok(())
    }

    /// Fails if any entry was passed over as damaged.
    pub fn finish(self) -> Result {
        let Some(first) = self.first_damage else { return Ok(()) };
        let count = humane::entries(self.damaged);
        Err(Failure::new(Exit::Negative, format!("left out {count} as damaged, such as {first}")))
    }
}
