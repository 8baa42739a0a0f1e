//! Reading a backup.

use std::{
    io::{self, BufRead, BufReader, Read},
    path::Path,
    time::{Duration, SystemTime},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use cachekit::inspect::{EntryId, StoredEntry};

use super::lines::{Checksum, Closing, Entry, FORMAT, Header, Signature, VERSION, millis};
use crate::{
    failure::{Exit, Failure, Result},
    terminal::humane,
    text,
};

const FOREIGN: &str = "it is not a cachekit backup";
const LONGEST_HEADER: u64 = 64 << 10;

pub struct Reader {
    pub longest_line: u64,
}

/// An entry's line, decoded.
pub struct Record {
    id: EntryId,
    bytes: Vec<u8>,
    /// When it expires, and the earliest that it can be now.
    span: Option<(u64, u64)>,
}

impl Record {
    pub fn is_a_functions(&self) -> bool {
        self.id.function.is_some()
    }

    /// The entry in `namespace`, with the time that it has left now: perhaps zero.
    pub fn into_entry(
        mut self,
        namespace: &str,
    ) -> std::result::Result<StoredEntry, cachekit::Error> {
        namespace.clone_into(&mut self.id.namespace);
        // A clock that is behind the one that made the backup must not add time.
        let left = |(expires, created): (u64, u64)| {
            expires.saturating_sub(created.max(millis(SystemTime::now()) + 1))
        };
        StoredEntry::new(self.id, self.span.map(left).map(Duration::from_millis), self.bytes)
    }
}

impl Reader {
    /// Gives `visit` each entry in the `bytes` of the file `name`. Only when it returns is the file
    /// known to be whole.
    pub fn read(
        &self,
        bytes: impl Read,
        name: &Path,
        mut visit: impl FnMut(Record) -> Result,
    ) -> Result<Header> {
        let text = BufReader::with_capacity(1 << 16, text::decode(bytes));
        let mut lines = Lines { text, line: Vec::new(), number: 0 };
        self.parse(&mut lines, &mut visit).map_err(|failure| {
            failure.at(format_args!("{}:{}", name.display(), lines.number.max(1)))
        })
    }

    fn parse(
        &self,
        lines: &mut Lines<impl BufRead>,
        visit: &mut dyn FnMut(Record) -> Result,
    ) -> Result<Header> {
        let (mut checksum, mut count) = (Checksum::default(), 0);
        let first = lines.next(LONGEST_HEADER, FOREIGN)?;
        let first = first.ok_or_else(|| Failure::bad_input("it is empty"))?;
        let header = header(first)?;
        checksum.add(first);
        let closing = loop {
            let line = lines.next(self.longest_line, "see --max-line")?;
            let line = line.ok_or_else(|| {
                Failure::bad_input("it is cut short: the closing line is missing")
            })?;
            let entry = match serde_json::from_slice::<Entry<'_>>(line) {
                Ok(entry) => entry,
                Err(cause) => {
                    break serde_json::from_slice::<Closing>(line)
                        .map_err(|_| malformed(&cause))?;
                }
            };
            checksum.add(line);
            count += 1;
            visit(record(entry, &header)?)?;
        };
        if closing.count != count {
            let (stated, found) = (humane::entries(closing.count), count);
            return Err(Failure::bad_input(format_args!(
                "it should have {stated}, but has {found}"
            )));
        }
        if closing.checksum != checksum.hex() {
            return Err(Failure::bad_input("its checksum is wrong, so it was edited or damaged"));
        }
        const TRAILING: &str = "there is more after the closing line";
        match lines.next(LONGEST_HEADER, TRAILING)? {
            Some(_) => Err(Failure::bad_input(TRAILING)),
            None => Ok(header),
        }
    }
}

fn header(line: &[u8]) -> Result<Header> {
    let signature = serde_json::from_slice::<Signature>(line).ok().filter(|it| it.format == FORMAT);
    Err(Failure::bad_input(match signature.map(|it| it.version.as_u64()) {
        Some(Some(VERSION)) => return serde_json::from_slice(line).map_err(|it| malformed(&it)),
        Some(Some(other)) => {
            format!("it is a backup of version {other}, and this release reads version {VERSION}")
        }
        Some(None) => "its version is not a whole number".to_owned(),
        None if line.contains(&0) => format!("{FOREIGN}, or is UTF-16 with no byte-order mark"),
        None if line.contains(&b'\r') => format!("{FOREIGN}, or its lines end in CR alone"),
        None => format!("{FOREIGN}: its first line is not the header"),
    }))
}

fn record(entry: Entry<'_>, header: &Header) -> Result<Record> {
    let mut id = EntryId::key(&header.namespace, entry.key);
    id.function = entry.function.map(Into::into);
    let bytes =
        STANDARD.decode(&*entry.data).map_err(|_| Failure::bad_input("its data is not base64"))?;
    Ok(Record { id, bytes, span: entry.expires.map(|expires| (expires, header.created)) })
}

/// Serde's own message can quote a whole value.
fn malformed(cause: &serde_json::Error) -> Failure {
    Failure::bad_input(match cause.classify() {
        serde_json::error::Category::Eof => "it is cut short in this line".to_owned(),
        serde_json::error::Category::Data => "a field is missing, or of the wrong type".to_owned(),
        _ => format!("it is not JSON in UTF-8, at column {}", cause.column()),
    })
}

struct Lines<R> {
    text: R,
    line: Vec<u8>,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    /// The next that is not blank, trimmed. `hint` goes with the refusal of one past `limit`.
    fn next(&mut self, limit: u64, hint: &str) -> Result<Option<&[u8]>> {
        loop {
            self.line.clear();
            let read =
                self.text.by_ref().take(limit.saturating_add(1)).read_until(b'\n', &mut self.line);
            let read = read.map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => {
                    Failure::bad_input("it is cut short: its gzip stream does not end")
                }
                io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
                    Failure::bad_input(cause)
                }
                _ => Failure::new(Exit::File, cause),
            })?;
            if read == 0 {
                return Ok(None);
            }
            self.number += 1;
            if read as u64 > limit {
                return Err(Failure::bad_input(format_args!(
                    "this line is past the limit of {}: {hint}",
                    humane::size(limit)
                )));
            }
            if !self.line.trim_ascii().is_empty() {
                return Ok(Some(self.line.trim_ascii()));
            }
        }
    }
}
