//! A file of records, checked whole and then stored.

use std::{collections::BTreeMap, mem};

use cachekit::{
    Ttl,
    inspect::{Content, Untyped},
};
use clap::Args;
use futures_lite::future::block_on;

use super::input_file::InputFile;
use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    records::{self, Duplicates, Format, Keys, Options, Problem, Record, Records},
    terminal::humane,
};

const BATCH_RECORDS: usize = 1024;
const BATCH_BYTES: usize = 8 << 20;

#[derive(Args)]
pub struct Settings {
    /// [default: by the file's extension]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// Seconds, a duration such as 1h30m, or forever [default: the namespace's]
    #[arg(long, value_parser = arguments::ttl)]
    pub ttl: Option<Ttl>,
    /// What to do when records share a key
    #[arg(long, value_name = "POLICY", default_value = "refuse")]
    duplicates: Duplicates,
    #[command(flatten)]
    pub options: Options,
}

/// A file whose records are all well formed.
pub struct Import<'a> {
    file: File<'a>,
    records: u64,
    /// The places of the records that another with their key replaces, in order.
    losers: Vec<u64>,
    /// What has been guessed, changed or left out.
    pub notes: Vec<String>,
}

impl<'a> Import<'a> {
    /// Reads the whole file, and needs no store. `renames` are applied after the settings' own.
    pub fn check(
        input: InputFile,
        format: Format,
        settings: &'a Settings,
        renames: &'a BTreeMap<String, String>,
    ) -> Result<Self> {
        let options = &settings.options;
        if let Some(flag) = options.csv_flag().filter(|_| !format.is_table()) {
            return Err(Failure::usage(format_args!("{flag} is only for CSV")));
        }
        let (file, mut keys, mut records) =
            (File { input, format, options, renames }, Keys::default(), 0);
        let notes = file.each("Checking", |record| {
            keys.add(&record.key);
            records += 1;
            Ok(())
        });
        let (notes, losers) = (notes.map_err(unchanged)?, keys.losers(settings.duplicates));
        if let (Duplicates::Refuse, Some(&place)) = (settings.duplicates, losers.first()) {
            let refuse = |records: &mut Records<'_>| {
                Err(file.failure(Keys::refusal(records, place).unwrap_or_else(|it| it)))
            };
            return file.pass("Checking", refuse).map_err(unchanged);
        }
        Ok(Self { file, records, losers, notes })
    }

    /// How many records it stores.
    pub fn total(&self) -> u64 {
        self.records - self.losers.len() as u64
    }

    pub fn duplicates(&self) -> usize {
        self.losers.len()
    }

    /// Tries every record against the cache's limits, and then stores them all. Gives the last key.
    pub fn store(&self, namespace: &Untyped, ttl: Ttl) -> Result<Option<String>> {
        let file = &self.file;
        file.each("Checking limits", |record| file.encode(&record, namespace).map(drop))
            .map_err(unchanged)?;
        let mut batch = Batch { namespace, ttl, entries: Vec::new(), bytes: 0, stored: 0 };
        self.load(&mut batch).map_err(|failure| {
            failure.and(format_args!(
                "At least {} of {} had been imported; it is safe to import again",
                batch.stored,
                humane::records(self.total()),
            ))
        })
    }

    fn load(&self, batch: &mut Batch<'_>) -> Result<Option<String>> {
        let (mut losers, mut place, mut last) = (self.losers.iter().peekable(), 0, None);
        self.file.each("Importing", |record| {
            let is_loser = losers.next_if_eq(&&place).is_some();
            place += 1;
            if is_loser {
                return Ok(());
            }
            let content = self.file.encode(&record, batch.namespace)?;
            batch.add(last.insert(record.key).clone(), content)
        })?;
        batch.flush()?;
        if place != self.records {
            return Err(self.file.failure(Problem::of_file("it changed while it was read")));
        }
        Ok(last)
    }
}

fn unchanged(failure: Failure) -> Failure {
    failure.and("Nothing was imported")
}

struct Batch<'a> {
    namespace: &'a Untyped,
    ttl: Ttl,
    entries: Vec<(String, Content)>,
    bytes: usize,
    /// A batch that failed is not counted, though a part of it may be stored.
    stored: usize,
}

impl Batch<'_> {
    fn add(&mut self, key: String, content: Content) -> Result {
        self.bytes += content.bytes().len();
        self.entries.push((key, content));
        let has_room = self.entries.len() < BATCH_RECORDS && self.bytes < BATCH_BYTES;
        if has_room { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Result {
        let count = self.entries.len();
        block_on(self.namespace.set_many(mem::take(&mut self.entries), self.ttl))?;
        (self.stored, self.bytes) = (self.stored + count, 0);
        Ok(())
    }
}

struct File<'a> {
    input: InputFile,
    format: Format,
    options: &'a Options,
    renames: &'a BTreeMap<String, String>,
}

impl File<'_> {
    fn pass<T>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&mut Records<'_>) -> Result<T>,
    ) -> Result<T> {
        self.input.pass(doing, |bytes| {
            let records = records::read(bytes, self.format, self.options);
            work(&mut records.map_err(|it| self.failure(it))?)
        })
    }

    /// Gives the reader's notes.
    fn each(
        &self,
        doing: &'static str,
        mut visit: impl FnMut(Record) -> Result,
    ) -> Result<Vec<String>> {
        self.pass(doing, |records| {
            while let Some(mut record) = records.next().map_err(|it| self.failure(it))? {
                let renamed = record.value.rename(self.renames);
                renamed.map_err(|cause| self.failure(Problem::at(record.line, cause)))?;
                visit(record)?;
            }
            Ok(records.notes())
        })
    }

    fn encode(&self, Record { line, key, value }: &Record, into: &Untyped) -> Result<Content> {
        let content = into.check_key(key).and_then(|()| match value.as_bytes() {
            Some(bytes) => into.raw(&bytes),
            None => into.encode(value),
        });
        content.map_err(|cause| self.failure(Problem::at(*line, cause)))
    }

    fn failure(&self, problem: Problem) -> Failure {
        let name = self.input.name.display();
        match problem {
            Problem::Unreadable(cause) => Failure::new(Exit::File, cause).at(name),
            Problem::Content { line: None, cause } => Failure::bad_input(cause).at(name),
            Problem::Content { line: Some(line), cause } => {
                Failure::bad_input(cause).at(format_args!("{name}:{line}"))
            }
        }
    }
}
