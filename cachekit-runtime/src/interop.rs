//! The names of interop entries, and of the keys that let a clear find them. docs/formats.md
//! specifies them. None has a key prefix: a cache with one cannot interoperate.

use cryptoxide::hashing::blake2b_256;

use crate::names::{self, Name};

/// Exists once a Rust process has used any interop entry in this L2.
pub(crate) const IN_USE: &str = "cachekit:interop";
/// Followed by a namespace: the same, for that one.
pub(crate) const NAMESPACE_IN_USE: &str = "cachekit:interop:ns:";
/// Followed by an entry's key: exists while the entry is being computed.
pub(crate) const COMPUTING: &str = "cachekit:interop:computing:";
/// Followed by `{namespace}:{operation}`.
pub(crate) const OPERATION_STAMP: &str = "cachekit:stamp:interop:";

const NAME_BYTES: usize = 64;
const DIGEST_DIGITS: usize = 64;

/// What an interop entry has in L2 besides its value.
#[derive(Debug)]
pub(crate) struct Traces {
    pub(crate) namespace_in_use: String,
    pub(crate) computing: String,
}

impl Traces {
    pub(crate) fn new(namespace: &str, key: &str) -> Self {
        Self {
            namespace_in_use: [NAMESPACE_IN_USE, namespace].concat(),
            computing: [COMPUTING, key].concat(),
        }
    }
}

/// `start` is `{namespace}:{operation}:`.
pub(crate) fn key(start: &str, arguments: &[u8]) -> Name {
    names::with_digest::<32>(start, blake2b_256(arguments))
}

/// Whether `name` has the form of an entry's key. A clear deletes nothing else.
pub(crate) fn is_key(name: &str) -> bool {
    let [namespace, operation, digest] = name.split(':').collect::<Vec<_>>()[..] else {
        return false;
    };
    is_interop_namespace(namespace)
        && is_interop_name(operation)
        && digest.len() == DIGEST_DIGITS
        && digest.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

/// Whether the protocol allows `name`. The expansion asks while compiling.
pub const fn is_interop_name(name: &str) -> bool {
    let (mut rest, mut previous) = (name.as_bytes(), None);
    while let [byte, after @ ..] = rest {
        match (previous, *byte) {
            (Some(b'.'), b'.') => return false,
            (_, b'a'..=b'z' | b'0'..=b'9') | (Some(_), b'.' | b'_' | b'-') => {}
            _ => return false,
        }
        (rest, previous) = (after, Some(*byte));
    }
    !name.is_empty() && name.len() <= NAME_BYTES
}

/// Like [`is_interop_name`], less the reserved ones.
pub const fn is_interop_namespace(name: &str) -> bool {
    is_interop_name(name) && !matches!(name.as_bytes(), b"ns" | b"nsapi")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_pattern() {
        for name in ["a", "7", "a.b_c-d.", "nsx", &"a".repeat(64)] {
            assert!(is_interop_namespace(name), "{name}");
        }
        for name in ["", "_a", ".a", "aB", "a:b", "a..b", "a\n", "é", "a*", &"a".repeat(65)] {
            assert!(!is_interop_name(name), "{name}");
        }
        for name in ["ns", "nsapi"] {
            assert!(is_interop_name(name) && !is_interop_namespace(name));
        }
    }

    #[test]
    fn a_key_is_the_one_that_python_makes() {
        let key = key("n:a:", b"\x91\x01");
        assert_eq!(&*key, "n:a:405f09a3617bcc1425ea95b9840d9c2713e3ecebd5a3227abc599317b732e21a");
        assert!(is_key(&key));
        for other in [&key[..key.len() - 1], &format!("{key}:x"), &key.to_uppercase(), "n:a"] {
            assert!(!is_key(other), "{other}");
        }
    }
}
