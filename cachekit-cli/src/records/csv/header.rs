//! Finding the header and the separator: the row that names the key, and what splits it so.

use std::collections::VecDeque;

use super::{
    columns::Columns,
    rows::{Dialect, Line, is_blank},
};
use crate::records::{
    options::Options,
    problem::{Problem, Result, list, quote},
    scanner::Scanner,
};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
const SEARCHED_LINES: usize = 100;
const SEARCHED_BYTES: usize = 256 << 10;

pub struct Header {
    pub line: u64,
    pub cells: Vec<String>,
    pub columns: Columns,
    pub dialect: Dialect,
    /// How many of the searched lines lie above the data.
    end: usize,
}

impl Header {
    /// The places of the cells that have text.
    fn filled(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|&at| !self.cells[at].trim().is_empty())
    }
}

/// What a search leaves.
pub struct Found {
    pub header: Header,
    /// Lines of data that had to be read.
    pub read_ahead: VecDeque<Line>,
    /// The first line of text above the header.
    pub title: Option<String>,
}

pub fn find(scanner: &mut Scanner<'_>, options: &Options) -> Result<Found> {
    let (mut lines, mut bytes, mut stated) = (Vec::new(), 0, None);
    while lines.len() < SEARCHED_LINES && bytes < SEARCHED_BYTES {
        let Some(line) = Line::read(scanner)? else { break };
        if let Some(separator) = stated_separator(&line) {
            stated = Some([separator]);
        } else if line.number >= options.header_line.unwrap_or(0)
            && !(lines.is_empty() && is_empty(&line))
        {
            bytes += line.text.len();
            lines.push(line);
        }
    }
    let search =
        Search { lines: &lines, separators: stated.as_ref().map_or(&SEPARATORS, |it| it), options };
    let header = search.run()?;
    let title = lines.first().filter(|it| it.number < header.line).map(|it| quote(&it.text));
    Ok(Found { read_ahead: lines.split_off(header.end).into(), header, title })
}

/// Excel's `sep=;`.
fn stated_separator(line: &Line) -> Option<char> {
    let (start, rest) = line.text.trim_start_matches('"').split_at_checked(4)?;
    let separator = rest.chars().next().filter(|&it| it != '"')?;
    let is_alone = rest.chars().all(|it| it == separator || " \",".contains(it));
    (line.number == 1 && start.eq_ignore_ascii_case("sep=") && is_alone).then_some(separator)
}

fn is_empty(line: &Line) -> bool {
    line.text.chars().all(|it| it.is_whitespace() || it == '"' || SEPARATORS.contains(&it))
}

struct Search<'a> {
    lines: &'a [Line],
    separators: &'a [char],
    options: &'a Options,
}

impl Search<'_> {
    fn run(&self) -> Result<Header> {
        if let Some(line) = self.options.header_line {
            if self.lines.first().is_none_or(|first| first.number != line) {
                return Err(Problem::at(line, "there is no header on this line"));
            }
            return self.candidate(0).ok_or_else(|| self.no_header(1));
        }
        let mut candidates = (0..self.lines.len()).filter_map(|at| Some((at, self.candidate(at)?)));
        let (_, mut header) = candidates.next().ok_or_else(|| self.no_header(self.lines.len()))?;
        // A title or the details of an export can name the key too, and so can a cell of data.
        for (at, later) in candidates {
            let (width, later_width) = (header.columns.named(), later.columns.named());
            if at < header.end || self.options.key.starts_with('#') && later_width <= width {
                continue;
            }
            if width == 1 && later_width > 1 {
                header = later;
            } else if later_width > width || later_width == width && is_empty(&self.lines[at - 1]) {
                return Err(Problem::at(
                    header.line,
                    format_args!(
                        "either this line or line {} is the header, since both have {}. Give --header-line",
                        later.line,
                        quote(&self.options.key),
                    ),
                ));
            }
        }
        match self.table_above(&header) {
            Some(first) => Err(Problem::at(
                first.line,
                format_args!(
                    "there is no column {} for --key; it has {}. Line {line} has that, but looks like a row of this table. If it is the header, give --header-line {line}",
                    quote(&self.options.key),
                    list(&first.cells),
                    line = header.line,
                ),
            )),
            None => Ok(header),
        }
    }

    /// The first of the rows right above `header` that are as wide as it, and so are no title.
    fn table_above(&self, header: &Header) -> Option<Header> {
        let (at, separator) =
            (self.lines.partition_point(|it| it.number < header.line), header.dialect.separator);
        // An empty row sets a title apart, unless the table's own rows have them too.
        let is_spaced = self.lines.get(header.end).is_some_and(is_empty);
        let gap = self.lines[..at].iter().rposition(is_empty).filter(|_| !is_spaced);
        let is_prose = |at: usize| {
            let mut parts = self.lines[at].text.split(separator).skip(1).peekable();
            parts.peek().is_some() && parts.all(|part| part.starts_with(' '))
        };
        let rows = (gap.unwrap_or(0)..at).filter(|&above| !is_prose(above) || is_prose(at));
        let rows = rows.filter_map(|above| self.split(above, separator).ok());
        let rows = rows.filter(|row| row.filled().last() >= header.filled().last());
        let mut rows = rows.filter(|row| row.filled().count() >= header.filled().count().min(2));
        let first = rows.next()?;
        // Above a single column, one cell is as likely to be a title.
        (first.filled().count() > 1 || rows.next().is_some()).then_some(first)
    }

    /// The row at `at`, if it names the key.
    fn candidate(&self, at: usize) -> Option<Header> {
        let rows = self.splits(at).flatten();
        let rows = rows
            .filter(|row| !is_blank(&row.cells) && row.columns.find(&self.options.key).is_some());
        rows.reduce(wider)
    }

    /// The row at `at`, by each separator.
    fn splits(&self, at: usize) -> impl Iterator<Item = Result<Header>> {
        self.separators.iter().map(move |&separator| self.split(at, separator))
    }

    fn split(&self, at: usize, separator: char) -> Result<Header> {
        let (mut line, mut rest) = (&self.lines[at], self.lines[at + 1..].iter());
        let mut dialect =
            Dialect { separator, ending: line.ending, limit: self.options.max_record };
        let cells =
            dialect.cells(line.clone(), || Ok(rest.next().inspect(|next| line = next).cloned()))?;
        dialect.ending = line.ending;
        let (columns, end) = (Columns::new(&cells, self.options), self.lines.len() - rest.len());
        Ok(Header { line: self.lines[at].number, cells, columns, dialect, end })
    }

    /// Shows the row that is most like a header, among the first `count`.
    fn no_header(&self, count: usize) -> Problem {
        if count == 0 {
            return Problem::empty();
        }
        let likeliest = (0..count).flat_map(|at| self.splits(at)).flatten().reduce(wider);
        let broken = self
            .splits(0)
            .find_map(Result::err)
            .filter(|_| self.splits(0).flatten().all(|it| it.cells.len() == 1));
        match (broken, likeliest) {
            (Some(problem), _) => problem,
            (None, Some(row)) => row.columns.lacks("--key", &self.options.key, row.line),
            (None, None) => Problem::empty(),
        }
    }
}

fn wider(first: Header, second: Header) -> Header {
    let width = |row: &Header| (row.columns.named(), row.cells.len());
    if width(&second) > width(&first) { second } else { first }
}
