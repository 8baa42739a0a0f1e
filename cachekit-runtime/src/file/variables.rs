//! `${VAR}` in a string.

use std::env::{self, VarError};

/// A string with its variables filled in. It has no `Debug`, since it may be a secret.
pub(super) struct Expanded {
    pub(super) text: String,
    pub(super) has_variables: bool,
}

/// A variable's value is not expanded again. The error quotes nothing but a variable's name.
pub(super) fn expand(mut written: &str) -> Result<Expanded, String> {
    let (mut text, mut has_variables) = (String::new(), false);
    while let Some((before, after)) = written.split_once('$') {
        text.push_str(before);
        let Some(inside) = after.strip_prefix('{') else {
            text.push('$');
            written = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        let (name, rest) = inside.split_once('}').filter(|(name, _)| is_name(name)).ok_or(
            "`${` needs a name of letters, digits and `_`, and then `}`; write `$$` for a plain `$`",
        )?;
        text.push_str(&env::var(name).map_err(|cause| match cause {
            VarError::NotPresent => format!("the environment variable {name} is not set"),
            VarError::NotUnicode(_) => format!("the environment variable {name} is not UTF-8"),
        })?);
        (written, has_variables) = (rest, true);
    }
    text.push_str(written);
    Ok(Expanded { text, has_variables })
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
