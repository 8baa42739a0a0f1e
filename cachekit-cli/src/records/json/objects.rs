//! Cutting an array of objects, or a series of them, into the text of each.

use crate::records::{
    problem::{Problem, Result, quote},
    scanner::Scanner,
};

/// Where a reader is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Objects {
    #[default]
    AtStart,
    InSeries,
    InArray,
    Done,
}

impl Objects {
    /// The line on which the next object starts, and its text, which may be broken.
    pub fn next(&mut self, scanner: &mut Scanner<'_>) -> Result<Option<(u64, String)>> {
        let first = peek_past_space(scanner)?;
        match (*self, first) {
            (Self::AtStart, None) => return Err(Problem::empty()),
            (Self::InSeries | Self::Done, None) => return Ok(None),
            (Self::AtStart, Some(b'[')) | (Self::InArray, Some(b',')) => {
                scanner.skip(b',');
                if peek_past_space(scanner)? == Some(b']') {
                    if *self == Self::InArray {
                        return Err(Problem::at(
                            scanner.line,
                            "there is a comma after the last record",
                        ));
                    }
                    *self = Self::InArray;
                    return self.next(scanner);
                }
                *self = Self::InArray;
            }
            (Self::InArray, Some(b']')) => {
                scanner.skip(b']');
                *self = Self::Done;
                return self.next(scanner);
            }
            (Self::InArray, _) => return Err(unexpected(scanner, "a comma or the closing ]")),
            (Self::Done, _) => return Err(unexpected(scanner, "nothing after the array")),
            (Self::AtStart | Self::InSeries, _) => *self = Self::InSeries,
        }
        if scanner.peek()? != Some(b'{') {
            return Err(unexpected(scanner, "a JSON object"));
        }
        let line = scanner.line;
        Ok(Some((line, scanner.take("the record that starts here", object_end())?)))
    }
}

fn peek_past_space(scanner: &mut Scanner<'_>) -> Result<Option<u8>> {
    loop {
        match scanner.peek()? {
            Some(byte) if byte.is_ascii_whitespace() => scanner.skip(byte),
            other => return Ok(other),
        }
    }
}

fn unexpected(scanner: &mut Scanner<'_>, expected: &str) -> Problem {
    let (line, mut length) = (scanner.line, 0);
    let found = scanner.take("this line", |byte| {
        length += 1;
        matches!(byte, b'\r' | b'\n') || length > 80 && byte.is_ascii()
    });
    match found.as_deref().map(str::trim) {
        Ok("") => Problem::at(line, format_args!("it is cut short: expected {expected}")),
        Ok(found) => {
            Problem::at(line, format_args!("expected {expected}, but found {}", quote(found)))
        }
        Err(_) => Problem::at(line, format_args!("expected {expected}")),
    }
}

/// Finds an object's last byte. It stops early where a brace or quote must be missing, so that the parser
/// can say so, rather than the limit.
fn object_end() -> impl FnMut(u8) -> bool {
    let (mut depth, mut in_string, mut is_escaped, mut previous) = (0_u64, false, false, b':');
    move |byte| {
        match byte {
            b'\r' | b'\n' if in_string => return true,
            _ if is_escaped => is_escaped = false,
            b'\\' if in_string => is_escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string || byte.is_ascii_whitespace() => return false,
            b'{' if !b":,[".contains(&previous) || depth == 1 && previous == b',' => return true,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        previous = byte;
        depth == 0
    }
}
