//! One pass over a file of any format.

use std::io::Read;

use super::{
    csv,
    format::Format,
    json,
    options::Options,
    problem::{Problem, Result, quote},
    scanner::Scanner,
    source::{Record, Source},
};

/// The library's limit.
const LONGEST_KEY: usize = 1024;

pub struct Records<'a> {
    scanner: Scanner<'a>,
    source: Box<dyn Source + 'a>,
}

pub fn read<'a>(
    bytes: impl Read + 'a,
    format: Format,
    options: &'a Options,
) -> Result<Records<'a>> {
    let mut scanner = Scanner::new(bytes, options)?;
    let source: Box<dyn Source> = if format.is_table() {
        Box::new(csv::Reader::start(&mut scanner, options)?)
    } else {
        Box::new(json::Reader::new(options))
    };
    Ok(Records { scanner, source })
}

impl Records<'_> {
    /// Only `None` shows that the file is whole.
    pub fn next(&mut self) -> Result<Option<Record>> {
        let Some(record) = self.source.next(&mut self.scanner)? else { return Ok(None) };
        let cause = match &record.key {
            key if key.trim().is_empty() => "its key is empty".to_owned(),
            key if key.len() > LONGEST_KEY => {
                format!("its key {} is past the limit of 1 KiB", quote(key))
            }
            _ => return Ok(Some(record)),
        };
        Err(Problem::at(record.line, cause))
    }

    /// What has been guessed, changed or left out so far, for the user to see.
    pub fn notes(&self) -> Vec<String> {
        self.scanner.charset.guess().into_iter().chain(self.source.notes()).collect()
    }
}
