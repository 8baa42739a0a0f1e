//! The text of a file, however it was saved.

use std::{
    fmt::Display,
    fs::File,
    io::Read,
    path::{self, Path, PathBuf},
};

use cachekit_backends::Error;
use toml::de::{DeTable, DeValue};

const MOST_BYTES: u64 = 1 << 20;

pub(super) struct Document {
    /// As the caller gave it.
    name: String,
    /// Absolute, so that a later change of directory moves no store.
    pub(super) folder: PathBuf,
    text: String,
    line_ends: Vec<usize>,
}

impl Document {
    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        // Not by its length, which a pipe or a device does not have.
        let mut folder = File::open(path)
            .and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
            .and_then(|_| path::absolute(path))
            .map_err(|cause| {
                Error::config(&name, format!("cannot read it: {cause}")).with_source(cause)
            })?;
        folder.pop();
        if bytes.len() as u64 > MOST_BYTES {
            return Err(Error::config(&name, "it is over 1 MiB, too large for a file of settings"));
        }
        let text = decode(&bytes).map_err(|line| {
            let problem = "it is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8";
            Error::config(&format!("{name}:{line}"), problem)
        })?;
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        Ok(Self { name, folder, text, line_ends })
    }

    /// The parser's own error would quote the line, which may hold a password.
    pub(super) fn parse(&self) -> Result<DeValue<'_>, Error> {
        let table = DeTable::parse(&self.text).map_err(|cause| {
            let problem = format!("it is not valid TOML: {}", cause.message());
            match cause.span() {
                Some(span) => {
                    Error::config(&self.place(span.start), problem + self.hint(span.start))
                }
                None => self.error(problem),
            }
        })?;
        Ok(DeValue::Table(table.into_inner()))
    }

    /// Text that was pasted from a page or a word processor looks right, and is not.
    fn hint(&self, offset: usize) -> &'static str {
        let line = self.text.split('\n').nth(self.line(offset)).unwrap_or_default();
        if line.contains(|it: char| it.is_whitespace() && !it.is_ascii() || it == '\u{200b}') {
            "; the line has a non-breaking or invisible space, where TOML needs a plain one"
        } else if line.contains(['“', '”', '‘', '’']) {
            "; the line has curly quotes, where TOML needs straight ones"
        } else {
            ""
        }
    }

    /// From zero.
    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset)
    }

    /// The file and line of a byte of the text.
    pub(super) fn place(&self, offset: usize) -> String {
        format!("{}:{}", self.name, 1 + self.line(offset))
    }

    pub(super) fn is_named_by(&self, error: &Error) -> bool {
        error.to_string().strip_prefix(&self.name).is_some_and(|rest| rest.starts_with(':'))
    }

    pub(super) fn error(&self, problem: impl Display) -> Error {
        Error::config(&self.name, problem)
    }
}

/// The text with no byte-order mark, or the first line that cannot be decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (text, is_whole) = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            let valid = rest.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == rest.len())
        }
    };
    // A NUL is how UTF-32, or UTF-16 with no mark, looks from here.
    match text.find('\0').or((!is_whole).then_some(text.len())) {
        Some(end) => Err(1 + text[..end].matches('\n').count()),
        None => Ok(text),
    }
}

/// As much as is valid, and whether that is all.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let is_whole = 2 * text.encode_utf16().count() == bytes.len();
    (text, is_whole)
}
