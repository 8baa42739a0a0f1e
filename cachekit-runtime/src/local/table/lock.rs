//! A reader-writer lock whose readers write to no cache line that another reader uses.
//!
//! Each reader counts itself in one of several stripes, and a writer raises a flag and waits for all
//! of them to empty. crossbeam's `ShardedLock` has a whole lock for each stripe, and a writer takes
//! them all.

// With parking_lot's `RwLock` in place of the `unsafe`, a hit took 43 ns instead of 32, and 80 ns
// instead of 34 with two threads on one function.
#![allow(unsafe_code)]

use std::{
    cell::UnsafeCell,
    marker::PhantomData,
    ops::{Deref, DerefMut},
    sync::atomic::Ordering::{Relaxed, Release, SeqCst},
};

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicBool, AtomicUsize, back_off, thread_slot};

const STRIPES: usize = 8;

#[derive(Default)]
struct Stripe {
    /// Only the thread whose slot is the stripe's number writes this, so it leaves with a plain store.
    own: AtomicUsize,
    others: AtomicUsize,
}

pub(super) struct Lock<T> {
    stripes: [CachePadded<Stripe>; STRIPES],
    is_writing: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: as with `RwLock`, threads get either `&T` side by side or one `&mut T`.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub(super) fn new(value: T) -> Self {
        Self {
            stripes: Default::default(),
            is_writing: AtomicBool::new(false),
            value: UnsafeCell::new(value),
        }
    }

    #[inline(always)]
    pub(super) fn read(&self) -> ReadGuard<'_, T> {
        let slot = thread_slot();
        let (stripe, is_own) = (&self.stripes[slot % STRIPES], slot < STRIPES);
        let count = if is_own { &stripe.own } else { &stripe.others };
        count.fetch_add(1, SeqCst);
        if self.is_writing.load(SeqCst) {
            self.wait_for_writer(count);
        }
        ReadGuard {
            value: self.value.get(),
            _reader: Reader { count, is_own },
            _borrow: PhantomData,
        }
    }

    #[cold]
    fn wait_for_writer(&self, count: &AtomicUsize) {
        let mut attempt = 0;
        while self.is_writing.load(SeqCst) {
            count.fetch_sub(1, Release);
            while self.is_writing.load(Relaxed) {
                back_off(&mut attempt);
            }
            count.fetch_add(1, SeqCst);
        }
    }

    #[inline]
    pub(super) fn write(&self) -> WriteGuard<'_, T> {
        let mut attempt = 0;
        while self.is_writing.swap(true, SeqCst) {
            back_off(&mut attempt);
        }
        for stripe in &self.stripes {
            while stripe.own.load(SeqCst) | stripe.others.load(SeqCst) != 0 {
                back_off(&mut attempt);
            }
        }
        WriteGuard { lock: self }
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}

/// Counted in a stripe. Its guard is not `Send`.
struct Reader<'a> {
    count: &'a AtomicUsize,
    is_own: bool,
}

impl Drop for Reader<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_own {
            self.count.store(self.count.load(Relaxed) - 1, Release);
        } else {
            self.count.fetch_sub(1, Release);
        }
    }
}

pub(super) struct ReadGuard<'a, T> {
    /// The locked value, or a part of it.
    value: *const T,
    _reader: Reader<'a>,
    _borrow: PhantomData<&'a T>,
}

impl<'a, T> ReadGuard<'a, T> {
    /// The guard of a part.
    #[inline(always)]
    pub(super) fn try_map<U, E>(
        self,
        part: impl FnOnce(&T) -> Result<&U, E>,
    ) -> Result<ReadGuard<'a, U>, E> {
        let value = std::ptr::from_ref(part(&self)?);
        Ok(ReadGuard { value, _reader: self._reader, _borrow: PhantomData })
    }
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: no writer gets past the stripe while this guard is counted in it.
        unsafe { &*self.value }
    }
}

pub(super) struct WriteGuard<'a, T> {
    lock: &'a Lock<T>,
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: as for `deref_mut`.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the flag keeps other writers out. A reader counts itself and then reads the flag,
        // and `write` set the flag and then read the counts, all in one total order. So each reader
        // either was waited for, or saw the flag and stays out until it is lowered.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.is_writing.store(false, Release);
    }
}
