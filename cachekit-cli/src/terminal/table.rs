//! Rows in columns on a terminal, and in a pipe with tabs between the cells and no headings.

use std::io::{self, IsTerminal};

use unicode_width::UnicodeWidthStr;

use super::Output;
use crate::{failure::Result, text::escape};

/// Rows are printed in runs of this many, so a long listing starts at once and needs no memory.
const RUN: usize = 1000;

/// Call [`finish`](Self::finish) after the last row.
pub struct Table<const N: usize> {
    output: Output,
    headings: [&'static str; N],
    widths: [usize; N],
    rows: Vec<[String; N]>,
    needs_headings: bool,
}

impl<const N: usize> Table<N> {
    /// A heading that starts with `>` aligns its column to the right.
    pub fn new(output: Output, headings: [&'static str; N]) -> Self {
        Self {
            output,
            headings,
            widths: [0; N],
            rows: Vec::new(),
            needs_headings: io::stdout().is_terminal(),
        }
    }

    /// `json` takes the place of the cells under `--json`.
    pub fn row(&mut self, cells: [&str; N], json: serde_json::Value) -> Result {
        if self.output.json {
            return self.output.line(json);
        }
        if std::mem::take(&mut self.needs_headings) {
            self.rows.push(self.headings.map(|heading| heading.trim_start_matches('>').to_owned()));
        }
        self.rows.push(cells.map(|cell| escape(cell).into_owned()));
        if self.rows.len() < RUN { Ok(()) } else { self.print() }
    }

    pub fn finish(mut self) -> Result {
        self.print()
    }

    fn print(&mut self) -> Result {
        for row in &self.rows {
            self.widths = std::array::from_fn(|at| self.widths[at].max(row[at].width()));
        }
        let is_terminal = io::stdout().is_terminal();
        let line = |row: &[String; N]| if is_terminal { self.align(row) } else { row.join("\t") };
        let text: String = self.rows.iter().map(|row| line(row) + "\n").collect();
        self.rows.clear();
        self.output.verbatim(text.as_bytes())
    }

    fn align(&self, row: &[String; N]) -> String {
        let cells: [String; N] = std::array::from_fn(|at| {
            let padding = " ".repeat(self.widths[at] - row[at].width());
            if self.headings[at].starts_with('>') {
                padding + &row[at]
            } else {
                row[at].clone() + &padding
            }
        });
        cells.join("  ").trim_end().to_owned()
    }
}
