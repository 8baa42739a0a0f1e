//! The primitives under the tables, tickets and flights. The model test builds those against
//! shuttle's versions of these names.

use std::{cell::Cell, collections::BTreeSet, sync::atomic::Ordering::Relaxed, time::Duration};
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

/// A small number that no other running thread has, for choosing a stripe of something shared. It is
/// reused once the thread has ended.
#[inline(always)]
pub(crate) fn thread_slot() -> usize {
    const NONE: usize = usize::MAX;
    /// For a thread that has given its slot back, and still runs destructors.
    const LATE: usize = usize::MAX / 2;
    /// How many slots there are, and which of them are free.
    static SLOTS: Mutex<(usize, BTreeSet<usize>)> = Mutex::new((0, BTreeSet::new()));
    thread_local! {
        static SLOT: Cell<usize> = const { Cell::new(NONE) };
        static RETURN: Return = const { Return };
    }

    struct Return;
    impl Drop for Return {
        fn drop(&mut self) {
            SLOTS.lock().1.insert(SLOT.replace(LATE + thread_number()));
        }
    }

    #[cold]
    fn assign() -> usize {
        let (count, free) = &mut *SLOTS.lock();
        let slot = free.pop_first().unwrap_or(*count);
        *count = (slot + 1).max(*count);
        SLOT.set(slot);
        let _never_returned = RETURN.try_with(|_| {});
        slot
    }

    match SLOT.with(Cell::get) {
        NONE => assign(),
        slot => slot,
    }
}

/// Waits a little for another thread, and longer at each `attempt`.
#[cold]
pub(crate) fn back_off(attempt: &mut u32) {
    *attempt = attempt.saturating_add(1);
    match attempt {
        ..64 => std::hint::spin_loop(),
        64..256 => std::thread::yield_now(),
        _ => std::thread::sleep(Duration::from_micros(50)),
    }
}
