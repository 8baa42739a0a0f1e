//! Turning received bytes into replies.
//!
//! The redis crate offers its parser only for a reader that blocks, or behind a task of its own.
//! This one reads RESP2, which is all that a connection that never says `HELLO` gets.

use std::io;

use redis::Value;

/// Deeper than any reply to cachekit's commands. Dropping a value recurses.
const MAX_DEPTH: usize = 16;
/// How far a stated length is believed before the data has arrived.
const RESERVED_BYTES: usize = 1 << 20;
const RESERVED_ITEMS: usize = 1 << 10;

const CRLF: &[u8] = b"\r\n";

/// The reply that has arrived in part.
#[derive(Default)]
pub(super) struct Parser {
    /// From the outermost, each with its full length.
    arrays: Vec<(Vec<Value>, usize)>,
    string: Option<(Vec<u8>, usize)>,
}

impl Parser {
    /// Takes the next reply off the front of `input`. Given `None`, call again with what is left of
    /// `input` and more behind it.
    pub fn next(&mut self, input: &mut &[u8]) -> io::Result<Option<Value>> {
        'items: while let Some(mut value) = self.item(input)? {
            while let Some((items, length)) = self.arrays.last_mut() {
                items.push(value);
                if items.len() < *length {
                    continue 'items;
                }
                value = Value::Array(std::mem::take(items));
                self.arrays.pop();
            }
            return Ok(Some(value));
        }
        Ok(None)
    }

    /// The next value that holds no other.
    fn item(&mut self, input: &mut &[u8]) -> io::Result<Option<Value>> {
        while self.string.is_none() {
            let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
            let (line, rest) = input.split_at(end + 1);
            *input = rest;
            let (&kind, text) =
                line.strip_suffix(CRLF).and_then(<[u8]>::split_first).ok_or_else(malformed)?;
            match kind {
                b':' => return Ok(Some(Value::Int(number(text)?))),
                // Rare, and only the crate can make its `ServerError`.
                b'+' | b'-' => {
                    return redis::parse_redis_value(line).map(Some).map_err(|_| malformed());
                }
                b'$' | b'*' => match (kind, usize::try_from(number(text)?)) {
                    (_, Err(_)) => return Ok(Some(Value::Nil)),
                    (b'$', Ok(length)) => {
                        self.string =
                            Some((Vec::with_capacity(length.min(RESERVED_BYTES)), length));
                    }
                    (_, Ok(0)) => return Ok(Some(Value::Array(Vec::new()))),
                    (_, Ok(_)) if self.arrays.len() == MAX_DEPTH => return Err(malformed()),
                    (_, Ok(length)) => {
                        self.arrays.push((Vec::with_capacity(length.min(RESERVED_ITEMS)), length));
                    }
                },
                _ => return Err(malformed()),
            }
        }
        self.rest_of_string(input)
    }

    fn rest_of_string(&mut self, input: &mut &[u8]) -> io::Result<Option<Value>> {
        if let Some((bytes, length)) = &mut self.string {
            let (part, rest) = input.split_at(input.len().min(*length - bytes.len()));
            bytes.extend_from_slice(part);
            *input = rest;
        }
        match input.split_off(..CRLF.len()) {
            None => Ok(None),
            Some(CRLF) => Ok(self.string.take().map(|(bytes, _)| Value::BulkString(bytes))),
            Some(_) => Err(malformed()),
        }
    }
}

fn number(text: &[u8]) -> io::Result<i64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

/// Quotes nothing: the bytes may be part of a value.
pub(super) fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its reply is not Redis's protocol")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: &[u8], chunk: usize) -> io::Result<Vec<Value>> {
        let (mut parser, mut left, mut replies) = (Parser::default(), Vec::new(), Vec::new());
        for chunk in bytes.chunks(chunk) {
            left.extend_from_slice(chunk);
            let mut input = &left[..];
            while let Some(reply) = parser.next(&mut input)? {
                replies.push(reply);
            }
            left = input.to_vec();
        }
        Ok(replies)
    }

    #[test]
    fn agrees_with_the_redis_crate_wherever_the_bytes_are_cut() {
        let replies = [
            "+OK\r\n",
            "+string\r\n",
            "-MOVED 1 host:1\r\n",
            ":-2\r\n",
            "$-1\r\n",
            "$0\r\n\r\n",
            "$6\r\n\r\n:1\r\n\r\n",
            "*-1\r\n",
            "*0\r\n",
            "*3\r\n*2\r\n:1\r\n*1\r\n$1\r\na\r\n$-1\r\n*1\r\n-ERR no\r\n",
        ];
        let expected = replies.map(|reply| redis::parse_redis_value(reply.as_bytes()).unwrap());
        let bytes = replies.concat().into_bytes();
        for chunk in 1..=bytes.len() {
            assert_eq!(parse(&bytes, chunk).unwrap(), expected, "in chunks of {chunk}");
        }
    }

    #[test]
    fn refuses_another_protocol() {
        let deep = "*1\r\n".repeat(MAX_DEPTH + 1);
        for bytes in ["HTTP/1.1 400\r\n", "\r\n", ":1\n", ":x\r\n", "$1\r\nabc", "$\r\n", &deep] {
            assert!(parse(bytes.as_bytes(), 64).is_err(), "{bytes:?}");
        }
    }

    #[test]
    fn a_stated_length_is_not_allocated() {
        let huge = format!("*{0}\r\n${0}\r\nabc", isize::MAX);
        assert_eq!(parse(huge.as_bytes(), 64).unwrap(), []);
    }
}
