//! The key of an entry or a flight: any bytes, with a form for short ones that is hashed and compared
//! with no loop or call.

use std::{
    borrow::Cow,
    hash::{BuildHasher, Hasher},
    num::NonZeroU64,
};

use foldhash::fast::RandomState;

/// Up to 23 bytes, which is enough for two numbers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Short {
    head: u64,
    tail: u64,
    /// From the top: the length plus one, the first byte, and what lies between `head` and `tail`.
    rest: NonZeroU64,
}

impl Short {
    const MOST: usize = 23;

    /// The first byte, a tag, is read apart from the number after it. They were written apart a
    /// moment ago, and a processor stalls on a read that spans two recent writes.
    #[inline(always)]
    fn of(bytes: &[u8]) -> Option<Self> {
        if bytes.len() > Self::MOST {
            return None;
        }
        let (&first, after) = bytes.split_first().unwrap_or((&0, &[]));
        let (head, tail, between) = match (after.first_chunk(), after.last_chunk()) {
            (Some(head), Some(tail)) => {
                let between = after.get(8..after.len() - 8).unwrap_or_default();
                (u64::from_le_bytes(*head), u64::from_le_bytes(*tail), pack(between))
            }
            _ => match (after.first_chunk(), after.last_chunk()) {
                (Some(head), Some(tail)) => {
                    (u32::from_le_bytes(*head).into(), u32::from_le_bytes(*tail).into(), 0)
                }
                _ => (pack(after), 0, 0),
            },
        };
        let rest = (bytes.len() as u64 + 1) << 56 | u64::from(first) << 48 | between;
        Some(Self { head, tail, rest: NonZeroU64::new(rest)? })
    }

    fn unpack(self) -> Vec<u8> {
        let [between @ .., first, length] = self.rest.get().to_le_bytes();
        let mut bytes = vec![first; usize::from(length) - 1];
        let after = bytes.get_mut(1..).unwrap_or_default();
        let (length, width) = (after.len(), if after.len() < 8 { after.len().min(4) } else { 8 });
        after[length - width..].copy_from_slice(&self.tail.to_le_bytes()[..width]);
        after[..width].copy_from_slice(&self.head.to_le_bytes()[..width]);
        if length > 16 {
            after[8..length - 8].copy_from_slice(&between[..length - 16]);
        }
        bytes
    }
}

#[inline(always)]
fn pack(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |packed, &byte| packed << 8 | u64::from(byte))
}

/// A key that is being looked for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum KeyRef<'a> {
    Short(Short),
    Long(&'a [u8]),
}

impl<'a> KeyRef<'a> {
    #[inline(always)]
    pub(crate) fn of(bytes: &'a [u8]) -> Self {
        match Short::of(bytes) {
            Some(short) => Self::Short(short),
            None => Self::Long(bytes),
        }
    }

    #[inline(always)]
    pub(crate) fn hash_by(self, state: &RandomState) -> u32 {
        let mut hasher = state.build_hasher();
        match self {
            Self::Short(Short { head, tail, rest }) => {
                hasher.write_u64(head);
                hasher.write_u64(tail);
                hasher.write_u64(rest.get());
            }
            Self::Long(bytes) => hasher.write(bytes),
        }
        let hash = hasher.finish();
        (hash ^ hash >> 32) as u32
    }

    pub(crate) fn to_key(self) -> Key {
        match self {
            Self::Short(short) => Key::Short(short),
            Self::Long(bytes) => Key::Long(bytes.into()),
        }
    }

    pub(crate) fn to_bytes(self) -> Cow<'a, [u8]> {
        match self {
            Self::Short(short) => short.unpack().into(),
            Self::Long(bytes) => bytes.into(),
        }
    }

    /// What a [`Key`] of it takes on the heap.
    pub(crate) fn heap(self) -> usize {
        match self {
            Self::Short(_) => 0,
            Self::Long(bytes) => bytes.len() + 16,
        }
    }
}

/// A hash as a hash table wants it, which uses the low bits and the top seven.
#[inline(always)]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// A key that is kept.
pub(crate) enum Key {
    Short(Short),
    Long(Box<[u8]>),
}

impl Key {
    #[inline(always)]
    pub(crate) fn borrow(&self) -> KeyRef<'_> {
        match self {
            Self::Short(short) => KeyRef::Short(*short),
            Self::Long(bytes) => KeyRef::Long(bytes),
        }
    }

    #[inline(always)]
    pub(crate) fn is(&self, other: KeyRef<'_>) -> bool {
        match (self, other) {
            (Self::Short(own), KeyRef::Short(other)) => {
                own.head == other.head && own.tail == other.tail && own.rest == other.rest
            }
            (Self::Long(own), KeyRef::Long(other)) => **own == *other,
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_of_any_length_gives_its_bytes_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..=Short::MOST + 2).cycle().take(2000) {
            let bytes: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let key = KeyRef::of(&bytes).to_key();
            assert_eq!(key.borrow().to_bytes()[..], bytes);
            assert_eq!(matches!(key, Key::Short(_)), length <= Short::MOST);
            assert!(key.is(KeyRef::of(&bytes)));
        }
    }
}
