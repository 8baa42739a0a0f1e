//! What is wrong with a file, and where.

use std::{fmt, io};

const QUOTED_CHARACTERS: usize = 60;
const LISTED_NAMES: usize = 12;

pub type Result<T = ()> = std::result::Result<T, Problem>;

#[derive(Debug)]
pub enum Problem {
    Unreadable(io::Error),
    /// The content is broken, ambiguous or past a limit.
    Content {
        line: Option<u64>,
        cause: String,
    },
}

impl Problem {
    pub fn at(line: u64, cause: impl fmt::Display) -> Self {
        Self::Content { line: Some(line), cause: cause.to_string() }
    }

    pub fn of_file(cause: impl fmt::Display) -> Self {
        Self::Content { line: None, cause: cause.to_string() }
    }

    pub fn empty() -> Self {
        Self::of_file("it is empty")
    }
}

/// Decompression reports a broken file as an I/O error.
impl From<io::Error> for Problem {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::UnexpectedEof => Self::of_file("it is cut short"),
            io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => Self::of_file(cause),
            _ => Self::Unreadable(cause),
        }
    }
}

/// The start of `text`, for a message.
pub fn quote(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARACTERS) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// The first few of `names`, for a message.
pub fn list(names: impl IntoIterator<Item: AsRef<str>>) -> String {
    let mut names = names.into_iter().map(|name| quote(name.as_ref()));
    let mut listed: Vec<_> = names.by_ref().take(LISTED_NAMES).collect();
    listed.extend(names.next().map(|_| "…".to_owned()));
    if listed.is_empty() { "none".to_owned() } else { listed.join(", ") }
}
