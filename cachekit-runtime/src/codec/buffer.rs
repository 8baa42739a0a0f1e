//! A byte buffer that stays on the stack while it is short.

const INLINE: usize = 96;

/// The bytes while they fit, and their number in any case.
#[derive(Clone, Copy)]
pub(crate) struct Inline {
    len: usize,
    bytes: [u8; INLINE],
}

impl Inline {
    /// The bytes, which are all in `spilled` if they did not fit here.
    #[inline(always)]
    pub(crate) fn or<'a>(&'a self, spilled: &'a [u8]) -> &'a [u8] {
        self.bytes.get(..self.len).unwrap_or(spilled)
    }
}

/// Unlike `SmallVec`, appending a few bytes to this compiles to plain stores.
pub(super) struct Buffer {
    inline: Inline,
    spilled: Vec<u8>,
}

impl Buffer {
    #[inline]
    pub(super) fn new() -> Self {
        Self { inline: Inline { len: 0, bytes: [0; INLINE] }, spilled: Vec::new() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.inline.len
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        let (start, end) = (self.len(), self.len() + bytes.len());
        match self.inline.bytes.get_mut(start..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.put_spilled(bytes),
        }
        self.inline.len = end;
    }

    /// Out of line, which keeps serde's own methods small enough to be inlined.
    #[inline(never)]
    fn put_spilled(&mut self, bytes: &[u8]) {
        if self.len() <= INLINE {
            self.spill();
        }
        self.spilled.extend_from_slice(bytes);
    }

    #[cold]
    fn spill(&mut self) {
        self.spilled.clear();
        self.spilled.reserve(4 * INLINE);
        self.spilled.extend_from_slice(&self.inline.bytes[..self.inline.len]);
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        self.inline.or(&self.spilled)
    }

    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        self.inline.bytes.get_mut(..self.inline.len).unwrap_or(&mut self.spilled)
    }

    #[inline(always)]
    pub(super) fn into_parts(self) -> (Inline, Vec<u8>) {
        (self.inline, self.spilled)
    }

    pub(super) fn clear(&mut self) {
        self.inline.len = 0;
    }
}
