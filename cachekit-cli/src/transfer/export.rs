//! A namespace's keys as a file of records.

use std::{
    collections::HashSet,
    io::{self, IsTerminal, Write},
    path::Path,
};

use cachekit::inspect::{Inspector, StoredEntry};
use clap::{Args, builder::NonEmptyStringValueParser};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    failure::{Failure, Result},
    records::{Format, Row, Writer},
    terminal::Progress,
    walk::{Walk, json_of},
};

/// The field of a value that has none of its own.
const VALUE: &str = "value";

#[derive(Args)]
pub struct Settings {
    /// [default: by the file's extension]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// The field for each key. Values may have it already, if it holds their key
    #[arg(long, value_name = "FIELD", default_value = "key", value_parser = NonEmptyStringValueParser::new())]
    key: String,
    /// Put each whole value in this field, instead of spreading an object's fields
    #[arg(long, value_name = "FIELD", value_parser = NonEmptyStringValueParser::new())]
    value: Option<String>,
}

#[derive(Default)]
pub struct Tally {
    pub records: u64,
    /// Those with their whole value in one field.
    pairs: u64,
    added_keys: u64,
    format_flags: Vec<String>,
}

impl Settings {
    /// Writes the keys that `walk` finds to the `sink` of the file `name`.
    pub fn write(
        &self,
        inspector: &Inspector,
        walk: &mut Walk<'_>,
        format: Format,
        sink: &mut dyn Write,
        name: &Path,
    ) -> Result<Tally> {
        let fail = |cause: io::Error| match cause.kind() {
            io::ErrorKind::InvalidData => Failure::bad_input(cause),
            _ => Failure::file(name, cause),
        };
        let mut writer = Writer::new(sink, format, &self.key).map_err(fail)?;
        let is_displayed = name == Path::new("-") && io::stdout().is_terminal();
        let progress = (!is_displayed).then(|| Progress::counter("Exporting"));
        let (mut tally, mut seen) = (Tally::default(), HashSet::new());
        while let Some(entry) = walk.next()? {
            let key = &entry.id().key;
            // Redis can list a key twice, and `import` would refuse that.
            if seen.insert(xxh3_128(key.as_bytes())) {
                let row = self.row(inspector, &entry, &mut tally);
                writer
                    .add(&row.map_err(|it| it.at(format_args!("the value of {key}")))?)
                    .map_err(fail)?;
                progress.iter().for_each(|progress| progress.advance(1));
            }
        }
        tally.format_flags = writer.import_flags();
        writer.finish(is_displayed).map_err(fail)?;
        Ok(tally)
    }

    fn row(&self, inspector: &Inspector, entry: &StoredEntry, tally: &mut Tally) -> Result<Row> {
        let json = json_of(inspector.value(entry, None).map_err(Failure::bad_input)?);
        let (key, json) =
            (&entry.id().key, json.ok_or_else(|| Failure::bad_input("it is encrypted"))?);
        let has_fields = json.trim_start().starts_with('{') && !json.starts_with("{\"$base64\":");
        let row = if has_fields && self.value.is_none() {
            Row::spread(&self.key, key, &json)
        } else {
            tally.pairs += 1;
            Row::pair(&self.key, key, self.value.as_deref().unwrap_or(VALUE), json)
        };
        let row = row.map_err(Failure::bad_input)?;
        tally.records += 1;
        tally.added_keys += u64::from(row.adds_key);
        Ok(row)
    }

    /// How to import the file, so that the values come out as they are now.
    pub fn way_back(&self, tally: &Tally) -> String {
        let mut flags = vec!["--key", &self.key];
        if tally.pairs == tally.records {
            flags.extend(["--value", self.value.as_deref().unwrap_or(VALUE)]);
        } else if tally.pairs == 0 && tally.added_keys == tally.records {
            flags.extend(["--drop", &self.key]);
        } else if tally.added_keys > 0 {
            return "note: the values differ in shape; to import them as they are, export with --value".to_owned();
        }
        flags.extend(tally.format_flags.iter().map(String::as_str));
        let flags: Vec<_> = flags.into_iter().map(shell_word).collect();
        format!("note: to import it again, give {}", flags.join(" "))
    }
}

/// A field's name comes from anyone, and this is likely to be pasted.
fn shell_word(word: &str) -> String {
    if !word.is_empty() && word.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
