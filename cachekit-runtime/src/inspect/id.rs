//! What tells one entry from another.

use cachekit_backends::Error;

use crate::{interop, limits};

const DIGEST_DIGITS: usize = 32;

/// A key of a namespace, or one call of a function.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct EntryId {
    /// Its namespace.
    pub namespace: String,
    /// The function as keys and events name it, such as `app::user@2`, or an `interop` operation.
    /// `None` for a key of the namespace.
    pub function: Option<String>,
    /// The key as it was given, or the digest of the call's arguments in hex.
    pub key: String,
}

impl EntryId {
    /// A key of a [`Namespace`](crate::Namespace).
    pub fn key(namespace: impl Into<String>, key: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), function: None, key: key.into() }
    }

    /// A function's entry.
    pub fn call(
        namespace: impl Into<String>,
        function: impl Into<String>,
        digest: impl Into<String>,
    ) -> Self {
        Self { function: Some(function.into()), ..Self::key(namespace, digest) }
    }

    /// Their digests are longer.
    pub(super) fn is_interop(&self) -> bool {
        self.function.is_some() && self.key.len() > DIGEST_DIGITS
    }

    /// Refuses one that no cache could have made, so that none can pose as another.
    pub(super) fn check(&self) -> Result<(), Error> {
        let Self { namespace, function, key } = self;
        limits::check_name("namespace", namespace)?;
        let Some(function) = function else { return limits::check_name("key", key) };
        check_function(function)?;
        if is_digest(key) || interop::is_key(&format!("{namespace}:{function}:{key}")) {
            Ok(())
        } else if self.is_interop() && !interop::is_interop_namespace(namespace) {
            Err(Error::config("namespace", "`interop` does not allow this name"))
        } else {
            Err(Error::config("key", "it is not the digest of a function's arguments"))
        }
    }
}

fn is_digest(text: &str) -> bool {
    text.len() == DIGEST_DIGITS && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
}

pub(super) fn check_function(name: &str) -> Result<(), Error> {
    let needs_escape = |it: char| it.is_ascii_control() || " #{}*?[]\\".contains(it);
    if name.is_empty() || name.contains(needs_escape) {
        return Err(Error::config("function", "give its name as a listing does, percent-encoded"));
    }
    Ok(())
}
