//! A lock whose readers write to no cache line that another core reads.
//!
//! Each thread reads through one of several doors, and a writer shuts them all. crossbeam's
//! `ShardedLock` does the same, but its read is not inlined, which made a hit a fifth slower.

use std::{
    cell::Cell,
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crossbeam_utils::CachePadded;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

const DOORS: usize = 8;
const OPEN: &str = "a writer leaves the value behind every door";

/// Every door leads to the same value, and nothing else does.
pub(super) struct Lock<T>([CachePadded<RwLock<Way<T>>>; DOORS]);

/// In another cache line than its lock, so that the processor can follow it while it takes the lock.
#[repr(align(64))]
struct Way<T>(Option<Arc<T>>);

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        let value = Arc::<T>::default();
        Self(std::array::from_fn(|_| CachePadded::new(RwLock::new(Way(Some(value.clone()))))))
    }
}

impl<T> Lock<T> {
    #[inline(always)]
    pub(super) fn read(&self) -> Reading<'_, T> {
        Reading(self.0[own_door()].read().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn write<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut doors = Shut(std::array::from_fn(|door| {
            self.0[door].write().unwrap_or_else(PoisonError::into_inner)
        }));
        let [first, others @ ..] = &mut doors.0;
        others.iter_mut().for_each(|door| door.0 = None);
        change(first.0.as_mut().and_then(Arc::get_mut).expect(OPEN))
    }
}

pub(super) struct Reading<'a, T>(RwLockReadGuard<'a, Way<T>>);

impl<T> Deref for Reading<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0.0.as_ref().expect(OPEN)
    }
}

struct Shut<'a, T>([RwLockWriteGuard<'a, Way<T>>; DOORS]);

impl<T> Drop for Shut<'_, T> {
    fn drop(&mut self) {
        let [first, others @ ..] = &mut self.0;
        others.iter_mut().for_each(|door| door.0.clone_from(&first.0));
    }
}

#[inline(always)]
fn own_door() -> usize {
    thread_local!(static DOOR: Cell<usize> = const { Cell::new(usize::MAX) });

    #[cold]
    fn assign() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        DOOR.set(NEXT.fetch_add(1, Relaxed) % DOORS);
        DOOR.get()
    }

    match DOOR.with(Cell::get) {
        door @ ..DOORS => door,
        _ => assign(),
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn readers_see_whole_changes_through_every_door() {
        let lock = Lock::<(u32, u32)>::default();
        let work = || {
            for _ in 0..200 {
                lock.write(|pair| *pair = (pair.0 + 1, pair.1 + 1));
                let (one, other) = *lock.read();
                assert_eq!(one, other);
            }
        };
        thread::scope(|scope| (0..2 * DOORS).for_each(|_| _ = scope.spawn(work)));
        assert_eq!(*lock.read(), (400 * DOORS as u32, 400 * DOORS as u32));
    }
}
