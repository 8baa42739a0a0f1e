use std::path::PathBuf;

use cachekit::{
    Ttl,
    inspect::{EntryId, Inspector},
};
use clap::Args;
use serde_json::json;

use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    input_file::InputFile,
    loader::Loader,
    records::{self, Duplicates, Format, Keys, Options, Problem, Record, Records},
    target::{Missing, Target},
    terminal::{Consent, Output, humane, note},
    walk::Walk,
};

/// The library's limit on a key with its namespace and prefix, escaped.
const LONGEST_STORED_KEY: usize = 4096;

/// Store each record of a CSV, JSON or JSON Lines file, once the whole file has been checked
#[derive(Args)]
pub struct Import {
    namespace: String,
    /// Compressed or not; - is standard input
    file: PathBuf,
    /// [default: by the file's extension]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Seconds, a duration such as 1h30m, or forever [default: the namespace's]
    #[arg(long, value_parser = arguments::ttl)]
    ttl: Option<Ttl>,
    /// What to do when records share a key
    #[arg(long, value_name = "POLICY", default_value = "refuse")]
    duplicates: Duplicates,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    options: Options,
}

/// What the check of a whole file has found.
struct Plan {
    records: u64,
    /// The places of the records that another with their key replaces, in order.
    losers: Vec<u64>,
    longest_key: usize,
}

impl Import {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let format = arguments::format(self.format, &self.file)?;
        if let Some(flag) = self.options.csv_flag().filter(|_| !format.is_table()) {
            return Err(Failure::usage(format_args!("{flag} is only for CSV")));
        }
        let unchanged = |failure: Failure| failure.and("Nothing was imported");
        let file = File { input: InputFile::open(&self.file)?, format, options: &self.options };
        let plan = self.check(&file).map_err(unchanged)?;
        let (namespace, total) = (&self.namespace, plan.records - plan.losers.len() as u64);
        let ttl = target.with(Missing::Create, |cache| {
            let inspector = Inspector::new(cache)?;
            self.check_stored_keys(&file, &plan, &inspector).map_err(unchanged)?;
            if total > 0
                && !self.consent.is_given()
                && Walk::new(&inspector, Some(namespace)).next()?.is_some()
            {
                self.consent
                    .ask(format_args!("overwrite the keys of {namespace} that the file has"))?;
            }
            let namespace =
                cache.blocking().namespace(namespace).with_ttl(self.ttl.unwrap_or_default());
            let mut loader = Loader::new(namespace);
            store_all(&file, &plan, &mut loader).map_err(|failure| {
                failure.and(format_args!(
                    "At least {} of {} had been imported; it is safe to import again",
                    loader.stored,
                    humane::records(total),
                ))
            })?;
            Ok(loader.ttl())
        })?;
        let duplicates = plan.losers.len();
        let mut text = format!("imported {} to {namespace}", humane::records(total));
        if let Some(ttl) = ttl {
            text += &format!("; TTL {}", humane::ttl(ttl));
        }
        if duplicates > 0 {
            text += &format!("; left out {duplicates} with the key of another");
        }
        if total == 0 {
            note(format_args!("warning: {} has no records", file.input.name.display()));
        }
        output.result(
            text,
            json!({ "namespace": namespace, "imported": total, "duplicates": duplicates }),
        )
    }

    /// Reads the whole file before any store is opened.
    fn check(&self, file: &File<'_>) -> Result<Plan> {
        let (mut keys, mut records, mut longest_key) = (Keys::default(), 0, 0);
        let notes = file.each("Checking", |record| {
            keys.add(&record.key);
            records += 1;
            longest_key = longest_key.max(record.key.len());
            Ok(())
        })?;
        let losers = keys.losers(self.duplicates);
        if let (Duplicates::Refuse, Some(&place)) = (self.duplicates, losers.first()) {
            let refusal = file.pass("Checking", |records| {
                Keys::refusal(records, place).map_err(|it| file.failure(it))
            })?;
            return Err(file.failure(refusal));
        }
        notes.iter().for_each(|text| note(format_args!("note: {text}")));
        Ok(Plan { records, losers, longest_key })
    }

    fn check_stored_keys(&self, file: &File<'_>, plan: &Plan, inspector: &Inspector) -> Result {
        let stored = |key: &str| inspector.stored_key(&EntryId::key(&self.namespace, key)).len();
        // An escape makes three bytes of one, so most files need no second look.
        if stored("") + 3 * plan.longest_key <= LONGEST_STORED_KEY {
            return Ok(());
        }
        let cause = "its key and the namespace, escaped, are past the limit of 4 KiB";
        let check = |record: Record| match stored(&record.key) {
            ..=LONGEST_STORED_KEY => Ok(()),
            _ => Err(file.failure(Problem::at(record.line, cause))),
        };
        file.each("Checking keys", check).map(drop)
    }
}

fn store_all(file: &File<'_>, plan: &Plan, loader: &mut Loader) -> Result {
    let (mut losers, mut place) = (plan.losers.iter().peekable(), 0);
    file.each("Importing", |record| {
        let is_loser = losers.next_if_eq(&&place).is_some();
        place += 1;
        if is_loser { Ok(()) } else { loader.add(record) }
    })?;
    loader.flush()?;
    if place != plan.records {
        return Err(file.failure(Problem::of_file("it changed while it was read")));
    }
    Ok(())
}

struct File<'a> {
    input: InputFile,
    format: Format,
    options: &'a Options,
}

impl File<'_> {
    fn pass<T>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&mut Records<'_>) -> Result<T>,
    ) -> Result<T> {
        self.input.pass(doing, |bytes| {
            work(
                &mut records::read(bytes, self.format, self.options)
                    .map_err(|it| self.failure(it))?,
            )
        })
    }

    /// Gives the reader's notes.
    fn each(
        &self,
        doing: &'static str,
        mut visit: impl FnMut(Record) -> Result,
    ) -> Result<Vec<String>> {
        self.pass(doing, |records| {
            while let Some(record) = records.next().map_err(|it| self.failure(it))? {
                visit(record)?;
            }
            Ok(records.notes())
        })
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
