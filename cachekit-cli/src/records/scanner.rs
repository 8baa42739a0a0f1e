//! Taking text from a file in pieces of bounded size, and counting its lines.

use std::io::{BufRead, BufReader, Read};

use bytesize::ByteSize;

use super::{
    charset::Charset,
    options::Options,
    problem::{Problem, Result},
};

pub struct Scanner<'a> {
    bytes: BufReader<Box<dyn Read + 'a>>,
    pub charset: Charset,
    limit: ByteSize,
    /// That of the next byte. A line ends in LF, CRLF or CR.
    pub line: u64,
    follows_cr: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(bytes: impl Read + 'a, options: &Options) -> Result<Self> {
        let (charset, bytes) = Charset::detect(bytes, options.encoding)?;
        let bytes = BufReader::with_capacity(1 << 16, bytes);
        Ok(Self { bytes, charset, limit: options.max_record, line: 1, follows_cr: false })
    }

    pub fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.bytes.fill_buf()?.first().copied())
    }

    /// Passes the byte that [`peek`](Self::peek) gave.
    pub fn skip(&mut self, byte: u8) {
        self.line += u64::from(ends_line(byte, &mut self.follows_cr));
        self.bytes.consume(1);
    }

    /// The text up to and with the byte that `is_last`, or else to the end of the file.
    pub fn take(&mut self, what: &str, mut is_last: impl FnMut(u8) -> bool) -> Result<String> {
        let (line, mut piece) = (self.line, Vec::new());
        loop {
            let buffer = self.bytes.fill_buf()?;
            let end = buffer.iter().position(|&byte| {
                self.line += u64::from(ends_line(byte, &mut self.follows_cr));
                is_last(byte)
            });
            let count = end.map_or(buffer.len(), |end| end + 1);
            piece.extend_from_slice(&buffer[..count]);
            self.bytes.consume(count);
            if piece.len() as u64 > self.limit.as_u64() {
                return Err(too_large(line, what, self.limit));
            }
            if end.is_some() || count == 0 {
                return self.charset.decode(piece, line);
            }
        }
    }
}

pub fn too_large(line: u64, what: &str, limit: ByteSize) -> Problem {
    Problem::at(line, format_args!("{what} is past the limit of {limit}: see --max-record"))
}

fn ends_line(byte: u8, follows_cr: &mut bool) -> bool {
    let followed_cr = std::mem::replace(follows_cr, byte == b'\r');
    byte == b'\r' || byte == b'\n' && !followed_cr
}
