//! A reader-writer lock whose readers write to no cache line that another reader uses.
//!
//! Each reader counts itself in one of several stripes, and a writer raises a flag and waits for all
//! of them to empty. crossbeam's `ShardedLock` has a whole lock for each stripe, and a writer takes
//! them all.

// With a `RwLock` for each stripe in place of the `unsafe`, a miss took MEASURE as long.
#![allow(unsafe_code)]

use std::{
    cell::UnsafeCell,
    ops::Deref,
    sync::atomic::Ordering::{Release, SeqCst},
};

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicBool, AtomicUsize, Mutex, back_off, thread_number};

const STRIPES: usize = 8;

pub(super) struct Lock<T> {
    readers: [CachePadded<AtomicUsize>; STRIPES],
    is_writing: AtomicBool,
    /// Held for as long as `is_writing` is set, so that readers have something to sleep on.
    writer: Mutex<()>,
    value: UnsafeCell<T>,
}

// SAFETY: as with `RwLock`, threads get either `&T` side by side or one `&mut T`.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub(super) fn new(value: T) -> Self {
        Self {
            readers: std::array::from_fn(|_| CachePadded::new(AtomicUsize::new(0))),
            is_writing: AtomicBool::new(false),
            writer: Mutex::new(()),
            value: UnsafeCell::new(value),
        }
    }

    #[inline(always)]
    pub(super) fn read(&self) -> ReadGuard<'_, T> {
        let stripe = &*self.readers[thread_number() % STRIPES];
        stripe.fetch_add(1, SeqCst);
        if self.is_writing.load(SeqCst) {
            self.wait_for_writer(stripe);
        }
        ReadGuard { value: &self.value, stripe }
    }

    #[cold]
    fn wait_for_writer(&self, stripe: &AtomicUsize) {
        stripe.fetch_sub(1, Release);
        let _no_writer = self.writer.lock();
        stripe.fetch_add(1, SeqCst);
    }

    pub(super) fn write<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        struct Writing<'a>(&'a AtomicBool);
        impl Drop for Writing<'_> {
            fn drop(&mut self) {
                self.0.store(false, Release);
            }
        }
        let _only_writer = self.writer.lock();
        self.is_writing.store(true, SeqCst);
        let _writing = Writing(&self.is_writing);
        for stripe in &self.readers {
            let mut attempt = 0;
            while stripe.load(SeqCst) > 0 {
                back_off(attempt);
                attempt = attempt.saturating_add(1);
            }
        }
        // SAFETY: `writer` keeps other writers out. A reader counts itself and then reads the flag,
        // and this set the flag and then read the counts, all in one total order. So each reader
        // either was waited for, or saw the flag and now waits for `writer`.
        change(unsafe { &mut *self.value.get() })
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}

pub(super) struct ReadGuard<'a, T> {
    value: &'a UnsafeCell<T>,
    stripe: &'a AtomicUsize,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: no writer gets past `stripe` while this guard is counted in it.
        unsafe { &*self.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.stripe.fetch_sub(1, Release);
    }
}
