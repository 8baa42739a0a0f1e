//! Where an entry is in its table.

/// An index, with the top bit set unless its key is tiny. It changes when
/// the entry takes the place of one that goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place(u32);

impl Place {
    const OTHER: u32 = 1 << 31;

    #[inline(always)]
    pub(super) fn new(is_tiny: bool, index: usize) -> Self {
        Self(index as u32 | if is_tiny { 0 } else { Self::OTHER })
    }

    #[inline(always)]
    pub(super) fn is_tiny(self) -> bool {
        self.0 & Self::OTHER == 0
    }

    #[inline(always)]
    pub(super) fn index(self) -> usize {
        (self.0 & !Self::OTHER) as usize
    }
}
