//! Where a cache's settings were written, for errors that only `build` can find.

use std::fmt::{self, Debug};

use cachekit_backends::Error;

/// Empty for settings that were given in code.
#[derive(Clone, Default)]
pub(crate) struct Provenance {
    /// Each setting's name in the builder, with its file, line and key.
    pub(crate) places: Vec<(String, String)>,
    /// Whether any setting has text from an environment variable.
    pub(crate) confidential: bool,
}

impl Provenance {
    /// `error`, with the place of the setting that it starts with.
    pub(crate) fn locate(&self, error: Error) -> Error {
        let message = error.to_string();
        let located = self.places.iter().find_map(|(setting, place)| {
            let problem = message.strip_prefix(setting)?.strip_prefix([':', ','])?;
            Some(format!("{place}:{problem}"))
        });
        match located {
            Some(message) => Error::new(error.kind(), message).with_source(error),
            None => error,
        }
    }
}

/// Equal settings print alike, wherever they were written.
impl Debug for Provenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
