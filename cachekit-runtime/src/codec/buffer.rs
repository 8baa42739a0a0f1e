//! A byte buffer that stays on the stack while it is short.

use std::fmt;

pub(crate) const INLINE: usize = 96;

/// Unlike `SmallVec`, appending a few bytes to this compiles to plain stores.
pub(super) struct Buffer {
    len: usize,
    inline: [u8; INLINE],
    /// Holds all of the bytes once `len` is past `INLINE`.
    spilled: Vec<u8>,
}

impl Buffer {
    #[inline]
    pub(super) fn new() -> Self {
        Self { len: 0, inline: [0; INLINE], spilled: Vec::new() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        match self.inline.get_mut(self.len..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => self.put_spilled(bytes),
        }
        self.len = end;
    }

    /// Out of line, which keeps serde's own methods small enough to be inlined.
    #[inline(never)]
    fn put_spilled(&mut self, bytes: &[u8]) {
        if self.len <= INLINE {
            self.spill();
        }
        self.spilled.extend_from_slice(bytes);
    }

    #[cold]
    fn spill(&mut self) {
        self.spilled.clear();
        self.spilled.reserve(4 * INLINE);
        self.spilled.extend_from_slice(&self.inline[..self.len]);
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        self.inline.get(..self.len).unwrap_or(&self.spilled)
    }

    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        self.inline.get_mut(..self.len).unwrap_or(&mut self.spilled)
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }
}

impl fmt::Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}
