//! Whether a thread is blocked on the future that is being polled.

use std::{cell::Cell, marker::PhantomData};

use crate::sync::thread_local;

thread_local! {
    static IS_BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// While this is kept, the futures that this thread polls are those of a blocking call, or are not.
pub(crate) struct Blocking(bool, PhantomData<*const ()>);

impl Blocking {
    #[inline]
    pub(crate) fn begin() -> Self {
        Self::set(true)
    }

    #[inline]
    pub(crate) fn set(is_blocking: bool) -> Self {
        Self(IS_BLOCKING.with(|flag| flag.replace(is_blocking)), PhantomData)
    }

    pub(crate) fn is_on() -> bool {
        IS_BLOCKING.with(Cell::get)
    }
}

impl Drop for Blocking {
    #[inline]
    fn drop(&mut self) {
        IS_BLOCKING.with(|flag| flag.set(self.0));
    }
}
