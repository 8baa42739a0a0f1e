//! The primitives under the tables, tickets and flights. The model test builds those against
//! shuttle's versions of these names.

use std::{cell::Cell, sync::atomic::Ordering::Relaxed, time::Duration};
pub(crate) use std::{
    sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize},
    thread_local,
};

pub(crate) use parking_lot::Mutex;

/// A static that the model test can make anew for each schedule.
macro_rules! global {
    ($item:item) => {
        $item
    };
}
pub(crate) use global;

/// This thread's number, from 1. It is never reused, and has no destructor, so it can be read while
/// the thread ends.
#[inline(always)]
pub(crate) fn thread_number() -> usize {
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });

    #[cold]
    fn assign() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        NUMBER.set(NEXT.fetch_add(1, Relaxed));
        NUMBER.get()
    }

    match NUMBER.with(Cell::get) {
        0 => assign(),
        number => number,
    }
}

/// Waits a little for another thread, and longer at each `attempt`.
#[cold]
pub(crate) fn back_off(attempt: u32) {
    match attempt {
        ..64 => std::hint::spin_loop(),
        64..256 => std::thread::yield_now(),
        _ => std::thread::sleep(Duration::from_micros(50)),
    }
}
