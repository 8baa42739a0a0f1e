//! Writing records in any format, as UTF-8 with LF.

use std::io::{self, Write};

use super::{csv, format::Format, row::Row};
use crate::text::escape;

pub struct Writer<W> {
    sink: W,
    layout: Layout,
}

enum Layout {
    Table(csv::Writer),
    Array { is_empty: bool },
    Lines,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, format: Format, key_field: &str) -> io::Result<Self> {
        let layout = match format {
            Format::Csv => Layout::Table(csv::Writer::new(",", key_field)?),
            Format::Tsv => Layout::Table(csv::Writer::new("\t", key_field)?),
            Format::Json => Layout::Array { is_empty: true },
            Format::Jsonl => Layout::Lines,
        };
        Ok(Self { sink, layout })
    }

    pub fn add(&mut self, row: &Row) -> io::Result<()> {
        let (before, after) = match &mut self.layout {
            Layout::Table(table) => return table.add(row),
            Layout::Array { is_empty } => {
                (if std::mem::take(is_empty) { "[\n" } else { ",\n" }, "")
            }
            Layout::Lines => ("", "\n"),
        };
        write!(self.sink, "{before}{}{after}", escape(&serde_json::to_string(&row.fields)?))
    }

    /// The flags that `import` needs to get back what this format does not keep.
    pub fn import_flags(&self) -> Vec<String> {
        if let Layout::Table(table) = &self.layout { table.import_flags() } else { Vec::new() }
    }

    /// CSV has no escapes, so its control characters are only escaped `for_display`.
    pub fn finish(self, for_display: bool) -> io::Result<()> {
        let Self { mut sink, layout } = self;
        match layout {
            Layout::Table(table) => table.finish(|line| {
                if for_display {
                    writeln!(
                        sink,
                        "{}",
                        line.split('\t').map(escape).collect::<Vec<_>>().join("\t")
                    )
                } else {
                    writeln!(sink, "{line}")
                }
            })?,
            Layout::Array { is_empty } => {
                sink.write_all(if is_empty { b"[]\n" } else { b"\n]\n" })?
            }
            Layout::Lines => {}
        }
        sink.flush()
    }
}
