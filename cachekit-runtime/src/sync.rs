//! The primitives under `ticket` and `flight`. The model test builds those two files against
//! shuttle's versions of these names.

pub(crate) use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

pub(crate) use parking_lot::Mutex;

/// A number, never 0, that no other running thread has.
pub(crate) fn thread_number() -> usize {
    thread_local!(static ANCHOR: u8 = const { 0 });
    ANCHOR.with(|anchor| std::ptr::from_ref(anchor).addr())
}
