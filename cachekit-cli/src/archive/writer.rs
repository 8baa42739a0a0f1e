//! Writing a backup, a line at a time.

use std::{
    io::{self, Write},
    time::SystemTime,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use cachekit::inspect::StoredEntry;
use serde::Serialize;

use super::lines::{Checksum, Closing, Entry, FORMAT, Header, VERSION, millis};

pub struct Writer<W> {
    sink: W,
    line: Vec<u8>,
    checksum: Checksum,
    count: u64,
}

impl<W: Write> Writer<W> {
    pub fn start(sink: W, namespace: &str, source: bool) -> io::Result<Self> {
        let mut writer = Self { sink, line: Vec::new(), checksum: Checksum::default(), count: 0 };
        let (format, namespace) = (FORMAT.to_owned(), namespace.to_owned());
        writer.write(&Header {
            format,
            version: VERSION,
            namespace,
            created: millis(SystemTime::now()),
            source,
        })?;
        Ok(writer)
    }

    /// The entry's lifetime counts from `read_at`.
    pub fn add(&mut self, entry: &StoredEntry, read_at: SystemTime) -> io::Result<()> {
        self.count += 1;
        self.write(&Entry {
            function: entry.id().function.as_deref().map(Into::into),
            key: entry.id().key.as_str().into(),
            expires: entry.remaining().map(|remaining| millis(read_at + remaining)),
            data: STANDARD.encode(entry.bytes()).into(),
        })
    }

    /// Gives the number of entries.
    pub fn finish(mut self) -> io::Result<u64> {
        self.write(&Closing { count: self.count, checksum: self.checksum.hex() })?;
        self.sink.flush().map(|()| self.count)
    }

    fn write(&mut self, line: &impl Serialize) -> io::Result<()> {
        self.line.clear();
        serde_json::to_writer(&mut self.line, line)?;
        self.checksum.add(&self.line);
        self.line.push(b'\n');
        self.sink.write_all(&self.line)
    }
}
