//! Carries changes to the store, at once or from the queue, and then invalidates their copies.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use cachekit_backends::{Backend, Error, ErrorKind, Throttle, Write};
use event_listener::Event;
use parking_lot::Mutex;
use tracing::Instrument;

use super::{
    queue::{Change, Queue},
    records,
    writes::Deferral,
};
use crate::{
    engine::store::Store,
    executor::first_of,
    join::join_all,
    remote::{backlog::Target, link::contain_panic},
    stats::meter::{Meter, Operation},
};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// The keys that one invalidation carries: each is a message, and they share one deadline.
const ANNOUNCED_TOGETHER: usize = 256;

pub(super) struct Writer {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) store: Arc<Store>,
    pub(super) queue: Mutex<Queue>,
    /// Signalled when a batch may be due, and when there is room again.
    pub(super) changed: Event,
    /// Held while queued writes are on their way, so that those of one key arrive in order.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) closed: AtomicBool,
    /// Set once the cache has been dropped, when nobody is left to hear of a failure.
    pub(super) orphaned: AtomicBool,
    pub(super) failure: Mutex<Option<Error>>,
    pub(super) meter: Meter,
}

impl Writer {
    pub(super) fn new(backend: Arc<dyn Backend>, store: Arc<Store>) -> Self {
        Self {
            backend,
            store,
            queue: Mutex::default(),
            changed: Event::new(),
            turn: tokio::sync::Mutex::new(()),
            closed: AtomicBool::new(false),
            orphaned: AtomicBool::new(false),
            failure: Mutex::new(None),
            meter: Meter::source(),
        }
    }

    /// Does `work` on the store, and measures it.
    pub(super) async fn measure<T>(
        &self,
        operation: Operation,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let clock = &self.store.settings.clock;
        let began = clock.now();
        let result = contain_panic(work).instrument(self.meter.span(operation)).await;
        self.meter.took(operation, clock.now().since(began));
        result.inspect_err(|cause| self.meter.failed(cause.kind()))
    }

    /// Writes `changes`, which are for distinct keys. It has no deadline and must not be dropped: a
    /// write that landed after its copies were invalidated would leave old copies standing.
    pub(super) async fn write(&self, changes: &[Arc<Change>]) -> Result<(), Error> {
        let written = self.measure(Operation::Write, self.store_all(changes)).await;
        self.finish(written, changes.iter().map(|change| change.copy.clone()).collect()).await
    }

    /// Invalidates `copies` after a write, even a failed one: part of it may have landed.
    pub(super) async fn finish<T>(
        &self,
        written: Result<T, Error>,
        copies: Vec<Target>,
    ) -> Result<T, Error> {
        *self.failure.lock() = written.as_ref().err().cloned();
        let mut announced = Ok(());
        for copies in copies.chunks(ANNOUNCED_TOGETHER) {
            announced = announced.and(self.store.invalidate(copies.to_vec(), true).await);
        }
        let written = written?;
        announced.map(|()| written).map_err(|cause| {
            let reason = std::error::Error::source(&cause).map_or_else(|| cause.to_string(), ToString::to_string);
            let message = format!("the write is in the source of truth, but other processes have not been told yet: {reason}");
            Error::new(ErrorKind::NotAnnounced, message).with_source(cause)
        })
    }

    async fn store_all(&self, changes: &[Arc<Change>]) -> Result<(), Error> {
        let now = self.store.settings.clock.now();
        let (mut values, mut gone) = (Vec::new(), Vec::new());
        for change in changes {
            match change.at(now) {
                Some((item, ttl)) => {
                    values.push((&*change.name, records::write(&item)?, records::backend_ttl(ttl)))
                }
                None => gone.push(&*change.name),
            }
        }
        let writes: Vec<_> =
            values.iter().map(|(key, bytes, ttl)| Write { key, bytes, ttl: *ttl }).collect();
        if !writes.is_empty() {
            self.backend.set_many(&writes).await?;
        }
        if !gone.is_empty() {
            self.backend.delete_many(&gone).await?;
        }
        Ok(())
    }

    /// Writes the queued changes that `pick` chooses, and says whether there were any.
    pub(super) async fn drain(
        &self,
        pick: impl FnOnce(&Queue) -> Vec<Arc<Change>>,
    ) -> Result<bool, Error> {
        let _turn = self.turn.lock().await;
        let batch = pick(&self.queue.lock());
        if batch.is_empty() {
            return Ok(false);
        }
        match self.write_queued(&batch).await {
            Err(cause)
                if matches!(
                    cause.kind(),
                    ErrorKind::Full | ErrorKind::Limit | ErrorKind::Rejected
                ) =>
            {
                // The store is up, and refuses some of them. Deletes go ahead, as they may make room,
                // and then each write by itself, so that one cannot hold up the rest.
                let deletes = self.queue.lock().deletes();
                self.write_queued(&deletes).await?;
                let singly = batch.chunks(1).filter(|change| !change[0].is_delete());
                let outcomes = join_all(singly.map(|change| self.write_queued(change))).await;
                let refused = outcomes.into_iter().find_map(Result::err);
                self.failure.lock().clone_from(&refused);
                refused.map_or(Ok(true), Err)
            }
            outcome => outcome.map(|()| true),
        }
    }

    async fn write_queued(&self, batch: &[Arc<Change>]) -> Result<(), Error> {
        ignore_unannounced(
            self.write(batch).await.inspect_err(|cause| self.store.events.fault(cause)),
        )?;
        self.settle(batch);
        Ok(())
    }

    /// Takes `batch` off the queue.
    pub(super) fn settle(&self, batch: &[Arc<Change>]) {
        let (mut queue, now) = (self.queue.lock(), self.store.settings.clock.now());
        batch.iter().for_each(|written| queue.settle(written, now));
        self.changed.notify(usize::MAX);
    }

    /// Writes each batch when it is due, until the cache is closed and the queue is empty.
    pub(super) async fn run(self: Arc<Self>, deferral: Deferral) {
        let (clock, mut retry) = (&self.store.settings.clock, FIRST_RETRY);
        let failures = Throttle::default();
        loop {
            let changed = self.changed.listen();
            let (closed, due) = (self.closed.load(SeqCst), self.queue.lock().due(&deferral));
            if !closed && clock.now() < due {
                first_of(changed, clock.sleep_until(due)).await;
                continue;
            }
            drop(changed);
            match self.drain(|queue| queue.batch(u64::MAX, deferral.batch_size)).await {
                Ok(false) if closed => return,
                Ok(_) => retry = FIRST_RETRY,
                Err(cause) if retry == LAST_RETRY && self.orphaned.load(SeqCst) => {
                    let lost = self.queue.lock().len();
                    return tracing::error!(target: "cachekit", "{lost} queued writes of a dropped cache are lost: {cause}");
                }
                Err(cause) => {
                    if let Some(suppressed) = clock.may_log(&failures) {
                        tracing::error!(target: "cachekit", suppressed, "queued writes failed, and will be retried: {cause}");
                    }
                    tokio::time::sleep(retry).await;
                    retry = LAST_RETRY.min(retry * 2);
                }
            }
        }
    }
}

/// The write is safe, and an invalidation that failed is replayed by itself.
pub(crate) fn ignore_unannounced(outcome: Result<(), Error>) -> Result<(), Error> {
    outcome
        .or_else(|cause| if cause.kind() == ErrorKind::NotAnnounced { Ok(()) } else { Err(cause) })
}
