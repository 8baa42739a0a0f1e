//! Numbers that a JSON parser would round without a word.

/// The first integer past 64 bits in `json`, which is valid.
pub fn huge_integer(json: &str) -> Option<&str> {
    let (mut in_string, mut is_escaped) = (false, false);
    let tokens = json.split(move |character| {
        match character {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => in_string = !in_string,
            _ => {}
        }
        in_string || !matches!(character, '0'..='9' | '-' | '+' | '.' | 'e' | 'E')
    });
    tokens
        .filter(|token| !token.is_empty() && !token.contains(['.', 'e', 'E']))
        .find(|integer| integer.parse::<u64>().is_err() && integer.parse::<i64>().is_err())
}
