//! From lines to rows of cells. The `csv` crate cannot do this job: it takes an unclosed quote for a
//! cell that runs to the end of the file, and does not say which cells were quoted.

use bytesize::ByteSize;

use crate::records::{
    problem::{Problem, Result, quote},
    scanner::{Scanner, too_large},
};

#[derive(Clone)]
pub struct Line {
    pub number: u64,
    pub text: String,
    /// Empty at the end of the file.
    pub ending: &'static str,
}

impl Line {
    pub fn read(scanner: &mut Scanner<'_>) -> Result<Option<Self>> {
        let number = scanner.line;
        let mut text = scanner.take("this line", |byte| matches!(byte, b'\r' | b'\n'))?;
        let ending = match text.as_bytes().last() {
            None => return Ok(None),
            Some(b'\r') if scanner.peek()? == Some(b'\n') => {
                scanner.skip(b'\n');
                "\r\n"
            }
            Some(b'\r') => "\r",
            Some(b'\n') => "\n",
            Some(_) => "",
        };
        text.truncate(text.len() - ending.len().min(1));
        Ok(Some(Self { number, text, ending }))
    }
}

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: char,
    /// The file's own line break. Inside a cell it becomes LF, and any other stays as it is.
    pub ending: &'static str,
    pub limit: ByteSize,
}

impl Dialect {
    /// The row that starts with `line`, and goes on into `more` while a quote is open. Only quotes
    /// keep the space around a cell.
    pub fn cells(
        self,
        mut line: Line,
        mut more: impl FnMut() -> Result<Option<Line>>,
    ) -> Result<Vec<String>> {
        let (mut cells, mut at, mut size) = (Vec::new(), 0, line.text.len());
        loop {
            let (mut cell, mut rest) = (None, self.next_cell(&line.text[at..]));
            if rest.trim_start().starts_with('"') {
                at += rest.len() - rest.trim_start().len() + 1;
                let opened = line.number;
                cell = Some(self.quoted(&mut line, &mut at, &mut size, &mut more)?);
                rest = self.next_cell(&line.text[at..]);
                if !rest.trim().is_empty() {
                    return Err(Problem::at(
                        opened,
                        format_args!(
                            "a quote opens here and closes on line {}, but {} follows it. A quote inside quotes is written twice",
                            line.number,
                            quote(rest),
                        ),
                    ));
                }
            }
            cells.push(cell.unwrap_or_else(|| rest.trim().to_owned()));
            at += rest.len() + self.separator.len_utf8();
            if at > line.text.len() {
                return Ok(cells);
            }
        }
    }

    fn next_cell(self, text: &str) -> &str {
        text.split_once(self.separator).map_or(text, |(cell, _)| cell)
    }

    /// Moves `line` and `at` from behind an opening quote to behind its closing one.
    fn quoted(
        self,
        line: &mut Line,
        at: &mut usize,
        size: &mut usize,
        more: &mut impl FnMut() -> Result<Option<Line>>,
    ) -> Result<String> {
        let (opened, mut cell) = (line.number, String::new());
        loop {
            let Some((text, rest)) = line.text[*at..].split_once('"') else {
                cell += &line.text[*at..];
                cell += if line.ending == self.ending { "\n" } else { line.ending };
                let unclosed = || Problem::at(opened, "a quote opens here and is never closed");
                (*line, *at) = (more()?.ok_or_else(unclosed)?, 0);
                *size += line.text.len() + 1;
                if *size as u64 > self.limit.as_u64() {
                    return Err(too_large(opened, "a quote opens here, and its row", self.limit));
                }
                continue;
            };
            cell += text;
            *at += text.len() + 1;
            if !rest.starts_with('"') {
                return Ok(cell);
            }
            cell.push('"');
            *at += 1;
        }
    }
}

pub fn is_blank(cells: &[String]) -> bool {
    cells.iter().all(|cell| cell.trim().is_empty())
}
