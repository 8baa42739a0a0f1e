//! Keeping text from running as a formula in a spreadsheet, in a way that can be undone.

use std::borrow::Cow;

const STARTERS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// A spreadsheet that expects another separator starts a cell after these, whatever is quoted.
const BREAKS: [char; 4] = [';', '\t', '\r', '\n'];

/// Puts a `'` wherever a formula could start.
pub fn guard(text: &str) -> Cow<'_, str> {
    splice(text, starts(text), "'", 0)
}

/// The inverse of [`guard`].
pub fn unguard(text: &str) -> Cow<'_, str> {
    splice(text, starts(text).filter(|&at| text[at..].starts_with('\'')), "", 1)
}

/// Apostrophes make no difference to these, so text that has its own gets one more, and loses only that.
fn starts(text: &str) -> impl Iterator<Item = usize> {
    let is_quote = |it| it == '\'' || it == '"';
    let is_first = text.trim_start_matches('\'').starts_with(['\t', '\r'])
        || text
            .trim_start_matches(|it: char| is_quote(it) || it.is_whitespace())
            .starts_with(STARTERS);
    let later = text.match_indices(BREAKS).map(|(at, _)| at + 1);
    let later =
        later.filter(move |&at| text[at..].trim_start_matches(is_quote).starts_with(STARTERS));
    is_first.then_some(0).into_iter().chain(later)
}

fn splice<'a>(
    text: &'a str,
    places: impl Iterator<Item = usize>,
    added: &str,
    removed: usize,
) -> Cow<'a, str> {
    let (mut spliced, mut done) = (None::<String>, 0);
    for at in places {
        spliced.get_or_insert_default().extend([&text[done..at], added]);
        done = at + removed;
    }
    spliced.map_or(text.into(), |start| (start + &text[done..]).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_guarded_and_comes_back() {
        let alphabet = ['\'', '"', '=', ';', '\t', '\n', ' ', 'é'];
        for length in 0..=5 {
            for number in 0..8_usize.pow(length) {
                let text: String = (0..length).map(|at| alphabet[number >> (3 * at) & 7]).collect();
                let guarded = guard(&text);
                assert_eq!(unguard(&guarded), text);
                assert!(!guarded.trim_start().starts_with('='), "{guarded:?}");
                assert!(!guarded.split(BREAKS).any(|cell| cell.starts_with('=')), "{guarded:?}");
            }
        }
    }
}
