//! Text that says its encoding with a byte-order mark.

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

const MARK: &[u8] = "\u{feff}".as_bytes();

/// UTF-8 with no byte-order mark, from that or from what starts with one or more.
pub fn decode(bytes: impl Read) -> impl Read {
    let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes);
    Unmarked { text, start: None }
}

struct Unmarked<R> {
    text: R,
    /// What was read to see that no more marks follow.
    start: Option<Cursor<Vec<u8>>>,
}

impl<R: Read> Read for Unmarked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(start) = &mut self.start {
                return start.chain(&mut self.text).read(buffer);
            }
            let mut start = Vec::new();
            self.text.by_ref().take(MARK.len() as u64).read_to_end(&mut start)?;
            self.start = (start != MARK).then(|| Cursor::new(start));
        }
    }
}
