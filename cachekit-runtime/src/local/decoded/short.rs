//! Arguments of a few bytes, such as one number, in a form that is compared with no loop or call.

/// The length and all of the bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub(super) struct Short(u64, u32);

impl Short {
    const MOST: usize = 11;

    /// The first tag is read apart from what follows. They were written apart a moment ago, and a
    /// processor stalls on a read that spans two recent writes.
    #[inline(always)]
    pub(super) fn of(arguments: &[u8]) -> Option<Self> {
        if arguments.len() > Self::MOST {
            return None;
        }
        let Some((&tag, rest)) = arguments.split_first() else { return Some(Self(0, 0)) };
        let (head, tail) = if let Some((head, tail)) = rest.first_chunk().zip(rest.last_chunk()) {
            (u64::from_le_bytes(*head), u16::from_le_bytes(*tail))
        } else if let Some((head, tail)) = rest.first_chunk().zip(rest.last_chunk()) {
            (u64::from(u32::from_le_bytes(*head)) << 32 | u64::from(u32::from_le_bytes(*tail)), 0)
        } else {
            (rest.iter().fold(0, |head, &byte| head << 8 | u64::from(byte)), 0)
        };
        Some(Self(head, (arguments.len() as u32) << 24 | u32::from(tag) << 16 | u32::from(tail)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_short_arguments_are_told_apart() {
        let mut all = Vec::new();
        for length in 0..=Short::MOST {
            all.push(vec![0; length]);
            for (place, bit) in (0..length).flat_map(|place| (0..8).map(move |bit| (place, bit))) {
                let mut arguments = vec![0; length];
                arguments[place] = 1 << bit;
                all.push(arguments);
            }
        }
        for (one, other) in all.iter().flat_map(|one| all.iter().map(move |other| (one, other))) {
            assert_eq!(Short::of(one) == Short::of(other), one == other, "{one:?} {other:?}");
        }
    }
}
