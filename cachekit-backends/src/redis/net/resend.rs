//! Telling a caller that its command may have run twice.

use std::cell::Cell;

tokio::task_local! {
    // Scoped to one future, so that the layers of routing in between need not pass it on.
    static RESENT: Cell<bool>;
}

/// The outcome of `work`, and whether it sent a command again after losing the first reply.
pub(in crate::redis) async fn noting_resends<T>(work: impl Future<Output = T>) -> (T, bool) {
    RESENT.scope(Cell::new(false), async { (work.await, RESENT.with(Cell::get)) }).await
}

pub(super) fn note() {
    // Most callers do not ask.
    let _ = RESENT.try_with(|resent| resent.set(true));
}
