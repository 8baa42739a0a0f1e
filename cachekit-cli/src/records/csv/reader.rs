//! The rows below a header, as records.

use std::{borrow::Cow, collections::VecDeque};

use serde_json::Value;

use super::{
    formula,
    header::{self, Found, Header},
    rows::{Line, is_blank},
};
use crate::records::{
    node::{Fields, Node},
    options::Options,
    problem::{Problem, Result, list, quote},
    scanner::Scanner,
    source::{Record, Source},
};

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Text,
    Json,
    Dropped,
    /// It may only be empty.
    Unnamed,
}

pub struct Reader<'a> {
    options: &'a Options,
    header: Header,
    read_ahead: VecDeque<Line>,
    title: Option<String>,
    key: usize,
    uses: Vec<Use>,
    first_unguarded: Option<u64>,
}

impl<'a> Reader<'a> {
    pub fn start(scanner: &mut Scanner<'_>, options: &'a Options) -> Result<Self> {
        let Found { header, read_ahead, title } = header::find(scanner, options)?;
        let Header { columns, line, .. } = &header;
        let find_all = |flag, fields: &[String]| -> Result<Vec<_>> {
            fields.iter().map(|field| columns.require(flag, field, *line)).collect()
        };
        let (dropped, parsed) =
            (find_all("--drop", &options.drop)?, find_all("--parse", &options.parse)?);
        let value = find_all("--value", options.value.as_slice())?.pop();
        let key = columns.require("--key", &options.key, *line)?;
        columns.check(options, &dropped, *line)?;
        let uses = columns.0.iter().enumerate().map(|(at, column)| match value {
            Some(value) if value != at => Use::Dropped,
            None if dropped.contains(&at) => Use::Dropped,
            None if column.name.is_empty() => Use::Unnamed,
            _ if parsed.contains(&at) => Use::Json,
            _ => Use::Text,
        });
        let uses = uses.collect();
        Ok(Self { options, header, read_ahead, title, key, uses, first_unguarded: None })
    }

    fn check_shape(&self, cells: &[String]) -> std::result::Result<(), String> {
        let Header { cells: headings, columns, line, .. } = &self.header;
        let (found, wanted) = (cells.len(), headings.len());
        let is_needed = |at: usize| {
            at == self.key
                || !columns.0[at].name.is_empty()
                || matches!(self.uses[at], Use::Text | Use::Json)
        };
        if (found..wanted).any(is_needed) || !is_blank(cells.get(wanted..).unwrap_or_default()) {
            let (cells, plural) = (list(cells), if found == 1 { "" } else { "s" });
            return Err(format!(
                "this row has {found} cell{plural}, but the header on line {line} has {wanted}: {cells}"
            ));
        }
        // Files that were joined each bring their byte-order mark.
        let unmarked = cells.iter().map(|cell| cell.trim_start_matches('\u{feff}'));
        if self.options.header_line.is_none() && unmarked.eq(headings) {
            return Err(format!(
                "this row repeats the header. Remove it, or give --header-line {line} if it is data"
            ));
        }
        Ok(())
    }

    fn record(&mut self, line: u64, mut cells: Vec<String>) -> std::result::Result<Record, String> {
        self.check_shape(&cells)?;
        for cell in cells.iter_mut().filter(|_| !self.options.keep_apostrophes) {
            if let Cow::Owned(unguarded) = formula::unguard(cell) {
                *cell = unguarded;
                self.first_unguarded.get_or_insert(line);
            }
        }
        let (key, mut fields) = (cells[self.key].clone(), Vec::with_capacity(cells.len()));
        for (at, (cell, column)) in cells.into_iter().zip(&self.header.columns.0).enumerate() {
            let value = match self.uses[at] {
                Use::Text => Node::Plain(cell.into()),
                Use::Json => parse(&cell).map_err(|cause| {
                    format!("{} in {} cannot be parsed: {cause}", quote(&cell), quote(&column.name))
                })?,
                Use::Unnamed if !cell.trim().is_empty() => {
                    let (cell, number) = (quote(&cell), at + 1);
                    return Err(format!(
                        "{cell} is in column {number}, which has no name. Give --rename '#{number}=NAME' or --drop '#{number}'"
                    ));
                }
                Use::Unnamed | Use::Dropped => continue,
            };
            fields.push((column.name.clone(), value));
        }
        let alone = fields.pop_if(|_| self.options.value.is_some());
        let value = alone.map_or(Node::Object(Fields(fields)), |(_, value)| value);
        Ok(Record { line, key, value })
    }
}

impl Source for Reader<'_> {
    fn next(&mut self, scanner: &mut Scanner<'_>) -> Result<Option<Record>> {
        let mut next_line =
            || self.read_ahead.pop_front().map_or_else(|| Line::read(scanner), |it| Ok(Some(it)));
        while let Some(line) = next_line()? {
            let number = line.number;
            let cells = self.header.dialect.cells(line, &mut next_line)?;
            if !is_blank(&cells) {
                return self.record(number, cells).map(Some).map_err(|it| Problem::at(number, it));
            }
        }
        Ok(None)
    }

    fn notes(&self) -> Vec<String> {
        let line = self.header.line;
        let title = self.title.as_ref().map(|title| {
            format!("the header is on line {line}; left out what is above it, from {title}")
        });
        let stored =
            self.header.columns.0.iter().zip(&self.uses).filter(|it| *it.1 != Use::Dropped);
        let changed = stored.map(|it| it.0).filter(|it| !it.is_renamed && it.name != it.heading);
        let changed: Vec<_> = changed.map(|column| &column.name).collect();
        let names = (!changed.is_empty() && self.options.value.is_none())
            .then(|| format!("headings are stored as {}; see --keep-names", list(changed)));
        let apostrophes = self.first_unguarded.map(|line| {
            format!(
                "removed the ' that guards a formula, first on line {line}; see --keep-apostrophes"
            )
        });
        [title, names, apostrophes].into_iter().flatten().collect()
    }
}

fn parse(cell: &str) -> std::result::Result<Node, String> {
    match cell.trim() {
        "" => Ok(Node::Plain(Value::Null)),
        // As spreadsheets and Python write them.
        "TRUE" | "True" => Ok(Node::Plain(true.into())),
        "FALSE" | "False" => Ok(Node::Plain(false.into())),
        json => Node::parse(json).map_err(|broken| broken.cause),
    }
}
