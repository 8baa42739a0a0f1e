//! Stored text comes from anyone, so it must not drive the terminal.

use std::{borrow::Cow, fmt::Write};

/// Control characters, those that reorder or break a line, and spaces of no width.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        || matches!(character, '\u{200b}' | '\u{2060}' | '\u{feff}')
}

/// The escapes are JSON's, so compact JSON keeps its meaning.
pub fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        match character {
            '\n' => escaped.push_str("\\n"),
            '\r' => escaped.push_str("\\r"),
            '\t' => escaped.push_str("\\t"),
            other if is_unsafe(other) => {
                let _infallible = write!(escaped, "\\u{:04x}", u32::from(other));
            }
            other => escaped.push(other),
        }
    }
    escaped.into()
}

/// The end of a message that nothing is stored under `name`, if its spelling may be why.
pub fn spelling_hint(name: &str) -> &'static str {
    if name.contains('\\') {
        r". A listing escapes control characters, so give the character itself, as with $'a\r' in bash; --json has the exact names"
    } else if name.contains(['*', '?']) {
        ". A name is not a pattern"
    } else {
        ""
    }
}
