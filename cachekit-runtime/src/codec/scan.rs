//! Walks over untrusted bytes that come before decoding them, and allocate next to nothing.

use cachekit_backends::Error;
use rmp::Marker;
use smallvec::SmallVec;

use super::corrupt;
use crate::limits;

/// Accepts exactly one document, within the nesting limit, whose lengths all hold. The decoder does
/// not count enums towards its depth limit, so on its own it would overflow the stack.
pub(crate) fn check_message_pack(mut rest: &[u8]) -> Result<(), Error> {
    let cut = || corrupt("its MessagePack is shorter than its lengths claim");
    let mut outer = SmallVec::<[u64; 16]>::new();
    let mut items_left = 1;
    loop {
        while items_left == 0 {
            match outer.pop() {
                Some(left) => items_left = left,
                None if rest.is_empty() => return Ok(()),
                None => return Err(corrupt("bytes follow its MessagePack")),
            }
        }
        items_left -= 1;
        if let Some(items) = skip_head(&mut rest).ok_or_else(cut)? {
            if outer.len() == limits::NESTING {
                return Err(limits::too_deep());
            }
            outer.push(std::mem::replace(&mut items_left, items));
        }
    }
}

/// Skips a scalar, or the head of a container, for which it gives the number of items.
pub(super) fn skip_head(rest: &mut &[u8]) -> Option<Option<u64>> {
    let marker = Marker::from_u8(*rest.split_off_first()?);
    let mut length = |width: usize| {
        Some(rest.split_off(..width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let bytes = match marker {
        Marker::FixArray(items) => return Some(Some(items.into())),
        Marker::Array16 => return Some(Some(length(2)?)),
        Marker::Array32 => return Some(Some(length(4)?)),
        Marker::FixMap(pairs) => return Some(Some(2 * u64::from(pairs))),
        Marker::Map16 => return Some(Some(2 * length(2)?)),
        Marker::Map32 => return Some(Some(2 * length(4)?)),
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => 0,
        Marker::U8 | Marker::I8 => 1,
        Marker::U16 | Marker::I16 | Marker::FixExt1 => 2,
        Marker::FixExt2 => 3,
        Marker::U32 | Marker::I32 | Marker::F32 => 4,
        Marker::FixExt4 => 5,
        Marker::U64 | Marker::I64 | Marker::F64 => 8,
        Marker::FixExt8 => 9,
        Marker::FixExt16 => 17,
        Marker::FixStr(len) => len.into(),
        Marker::Str8 | Marker::Bin8 => length(1)?,
        Marker::Str16 | Marker::Bin16 => length(2)?,
        Marker::Str32 | Marker::Bin32 => length(4)?,
        Marker::Ext8 => length(1)? + 1,
        Marker::Ext16 => length(2)? + 1,
        Marker::Ext32 => length(4)? + 1,
        Marker::Reserved => return None,
    };
    rest.split_off(..usize::try_from(bytes).ok()?).map(|_| None)
}

/// The size that an LZ4 block expands to. `None` if it is cut short.
pub(super) fn lz4_size(mut rest: &[u8]) -> Option<usize> {
    const LEAST_MATCH: usize = 4;
    let mut size = 0usize;
    loop {
        let token = *rest.split_off_first()?;
        let literals = lz4_length(token >> 4, &mut rest)?;
        rest.split_off(..literals)?;
        size = size.checked_add(literals)?;
        if rest.is_empty() {
            return Some(size);
        }
        let _offset = rest.split_off(..2)?;
        size = size.checked_add(lz4_length(token & 15, &mut rest)?)?.checked_add(LEAST_MATCH)?;
    }
}

/// A length of 15 goes on in further bytes, up to one that is not 255.
fn lz4_length(nibble: u8, rest: &mut &[u8]) -> Option<usize> {
    let (mut length, mut goes_on) = (usize::from(nibble), nibble == 15);
    while goes_on {
        let byte = *rest.split_off_first()?;
        (length, goes_on) = (length.checked_add(byte.into())?, byte == u8::MAX);
    }
    Some(length)
}
