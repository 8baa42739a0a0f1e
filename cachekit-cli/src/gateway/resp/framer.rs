//! Finding where each command ends.
//!
//! The codec would recurse into nested lists, and start again at every byte that arrives. So it is only
//! given a command that is complete, flat and within its limits.

use bytesize::ByteSize;
use redis_protocol::resp2::{decode::decode_range, types::RangeFrame};

use super::reply::{Error, Result};

/// A sign, 19 digits and the marks around them.
const LONGEST_HEADER: usize = 23;
const LONGEST_INLINE: usize = 64 << 10;

/// A command's words, which may be none, and its length in the input.
type Framed<'a> = (Vec<&'a [u8]>, usize);

#[derive(Clone, Copy)]
pub struct Bounds {
    pub bytes: usize,
    pub arguments: usize,
}

/// How far the command at the front has been checked.
#[derive(Default)]
pub struct Framer {
    checked: usize,
    arguments_left: usize,
}

impl Framer {
    /// The first command in `input`. Given `None`, call again with the same bytes and more. After an
    /// `Err`, nothing more can be read.
    pub fn next<'a>(&mut self, input: &'a [u8], bounds: Bounds) -> Result<Option<Framed<'a>>> {
        match input.first() {
            None => return Ok(None),
            Some(b'*') => {}
            Some(_) => return inline(input, bounds),
        }
        if self.checked == 0 {
            let Some((count, length)) = header(input, "invalid multibulk length")? else {
                return Ok(None);
            };
            if count > bounds.arguments {
                return Err(protocol(format_args!(
                    "a command has {} arguments at most",
                    bounds.arguments
                )));
            }
            (self.checked, self.arguments_left) = (length, count);
        }
        while self.arguments_left > 0 {
            let rest = &input[self.checked..];
            if let Some(&other) = rest.first().filter(|&&it| it != b'$') {
                return Err(protocol(format_args!("expected '$', got '{}'", other.escape_ascii())));
            }
            let Some((size, length)) = header(rest, "invalid bulk length")? else {
                return Ok(None);
            };
            let end = size.saturating_add(self.checked + length + 2);
            if end > bounds.bytes {
                return Err(too_long(bounds.bytes));
            }
            match input.get(end - 2..end) {
                None => return Ok(None),
                Some(b"\r\n") => {
                    (self.checked, self.arguments_left) = (end, self.arguments_left - 1)
                }
                Some(_) => return Err(protocol("a string is longer than it says")),
            }
        }
        let length = std::mem::take(&mut self.checked);
        let Ok(Some((RangeFrame::Array(frames), _))) = decode_range(&input[..length]) else {
            return Err(protocol("this is not a command"));
        };
        let argument = |frame| {
            if let RangeFrame::BulkString((from, to)) = frame { input.get(from..to) } else { None }
        };
        Ok(Some((frames.into_iter().filter_map(argument).collect(), length)))
    }
}

/// The number in a line such as `$5`, and the line's length.
fn header(input: &[u8], mistake: &str) -> Result<Option<(usize, usize)>> {
    let Some(end) = input.iter().take(LONGEST_HEADER).position(|&byte| byte == b'\n') else {
        return if input.len() < LONGEST_HEADER { Ok(None) } else { Err(protocol(mistake)) };
    };
    let digits = input[1..end].strip_suffix(b"\r").and_then(|it| str::from_utf8(it).ok());
    let number = digits.and_then(|it| it.parse().ok()).ok_or_else(|| protocol(mistake))?;
    Ok(Some((number, end + 1)))
}

/// Words on a line, as typed into telnet.
fn inline(input: &[u8], bounds: Bounds) -> Result<Option<Framed<'_>>> {
    let longest = bounds.bytes.min(LONGEST_INLINE);
    let Some(end) = input.iter().take(longest).position(|&byte| byte == b'\n') else {
        return if input.len() < longest { Ok(None) } else { Err(too_long(longest)) };
    };
    let words: Vec<_> =
        input[..end].split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).collect();
    if words.iter().any(|word| matches!(word, [b'"' | b'\'', ..])) {
        return Err(protocol("an inline command cannot have quotes"));
    }
    Ok(Some((words, end + 1)))
}

fn too_long(limit: usize) -> Error {
    protocol(format_args!("the command is past the limit of {}", ByteSize(limit as u64)))
}

fn protocol(mistake: impl std::fmt::Display) -> Error {
    Error::new(format_args!("ERR Protocol error: {mistake}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { bytes: 100, arguments: 3 };

    #[test]
    fn a_command_is_the_same_wherever_it_is_cut() {
        for (bytes, expected) in [
            (&b"*3\r\n$1\r\na\r\n$0\r\n\r\n$2\r\n\r\n\r\n"[..], &[&b"a"[..], b"", b"\r\n"][..]),
            (b"*0\r\n", &[]),
            (b" get  k\r\n", &[b"get", b"k"]),
        ] {
            let mut framer = Framer::default();
            (0..bytes.len())
                .for_each(|cut| assert!(matches!(framer.next(&bytes[..cut], BOUNDS), Ok(None))));
            let more = [bytes, b"*1"].concat();
            assert_eq!(
                framer.next(&more, BOUNDS).ok().unwrap(),
                Some((expected.to_vec(), bytes.len()))
            );
        }
    }

    #[test]
    fn a_bad_one_is_refused_before_its_end() {
        let (digits, line) = (format!("*{}", "1".repeat(30)), "x".repeat(100));
        let huge = format!("*1\r\n${}\r\n", usize::MAX);
        for bytes in [
            "*4\r\n",
            "*-1\r\n",
            "*1\r\n*",
            "*1\r\n$99\r\n",
            "*1\r\n$1\r\nabc",
            "*\n",
            &huge,
            &digits,
            &line,
        ] {
            assert!(Framer::default().next(bytes.as_bytes(), BOUNDS).is_err(), "{bytes:?}");
        }
    }
}
