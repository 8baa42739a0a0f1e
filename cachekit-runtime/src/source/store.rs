//! Reads and writes of the source of truth, as callers make them: loud, and within a deadline.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use cachekit_backends::{Backend, Error, ErrorKind, Leases, Page, Token};

use super::{
    queue::{Change, Queue},
    records::{self, Timed},
    unwritten::Unwritten,
    writer::Writer,
    writes::Deferral,
};
use crate::{
    engine::store::Store,
    events::removal::reported,
    executor::{Io, Service},
    names::Name,
    remote::{backlog::Target, link::contain_panic, tiers::scanner_of},
    stats::meter::{Meter, Operation},
};

/// A store is slower than a cache, and there is nothing to fall back on.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);
const FLUSH_ATTEMPTS: u32 = 3;
const FLUSH_RETRY: Duration = Duration::from_millis(100);
const CLEARED_TOGETHER: usize = 1000;

pub(crate) struct Source {
    writer: Arc<Writer>,
    deferral: Option<Deferral>,
    io: Io,
    patience: Duration,
}

impl Source {
    pub(crate) fn start(
        backend: Arc<dyn Backend>,
        deferral: Option<Deferral>,
        store: Arc<Store>,
    ) -> Result<Self, Error> {
        if backend.leases().is_none() || backend.scanner().is_none() {
            return Err(Error::config(
                "source",
                "a source of truth needs leases, for updates, and a scan, for clears",
            ));
        }
        let (io, patience) = (Io::get()?, store.settings.timing.timeout.max(LEAST_PATIENCE));
        let writer = Arc::new(Writer::new(backend, store));
        if let Some(deferral) = deferral {
            io.spawn(writer.clone().run(deferral));
        }
        Ok(Self { writer, deferral, io, patience })
    }

    pub(crate) fn is_deferred(&self) -> bool {
        self.deferral.is_some()
    }

    /// How many writes are queued, and why the latest write failed if it did.
    pub(crate) fn state(&self) -> (usize, Option<Error>) {
        (self.writer.queue.lock().len(), self.writer.failure.lock().clone())
    }

    #[cfg(feature = "inspect")]
    pub(crate) fn backend(&self) -> &Arc<dyn Backend> {
        &self.writer.backend
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.writer.meter
    }

    /// One operation on the store, within the deadline.
    pub(crate) async fn ask<T>(
        &self,
        operation: Operation,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.within(Box::pin(self.writer.measure(operation, work))).await
    }

    async fn within<T>(
        &self,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.io
            .until(Instant::now() + self.patience, contain_panic(operation))
            .await
            .unwrap_or_else(|| {
                self.meter().failed(ErrorKind::Timeout);
                let message = format!(
                    "the source of truth did not answer within {:?}; a write may still land",
                    self.patience
                );
                Err(Error::new(ErrorKind::Timeout, message))
            })
    }

    /// Waits for `work` within the deadline, and lets it run to its end regardless.
    pub(crate) async fn detached<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        self.within(self.io.finish(work)).await
    }

    fn check_open(&self) -> Result<(), Error> {
        if self.writer.closed.load(SeqCst) {
            Err(Error::new(ErrorKind::ShutDown, "the cache has been shut down"))
        } else {
            Ok(())
        }
    }

    /// What the queue says of `name`, if it says anything.
    pub(crate) fn queued(&self, name: &str) -> Option<Option<Timed>> {
        let change = self.deferral.and_then(|_| self.writer.queue.lock().get(name))?;
        Some(change.at(self.writer.store.settings.clock.now()))
    }

    /// Reads the store itself.
    pub(crate) async fn load(&self, name: &str) -> Result<Option<Timed>, Error> {
        let stored = self.ask(Operation::Read, async { self.writer.backend.get(name).await }).await;
        let stored = stored.inspect_err(|cause| self.writer.store.report_unread(name, cause))?;
        self.meter().looked_up(stored.is_some());
        stored
            .map(|stored| records::read(&stored, self.writer.store.settings.max_value_size))
            .transpose()
            .inspect_err(|cause| self.meter().failed(cause.kind()))
    }

    /// Writes `changes`, which are for distinct keys, and invalidates their copies.
    pub(crate) async fn write_through(&self, changes: Vec<Arc<Change>>) -> Result<(), Error> {
        self.check_open()?;
        let writer = self.writer.clone();
        self.detached(async move {
            let outcome = writer.write(&changes).await;
            for (request, write) in changes.iter().filter_map(|change| change.report.as_deref()) {
                request.report_write(Some(write), &outcome);
            }
            outcome
        })
        .await
    }

    /// Waits until the queue has room for `name`.
    pub(crate) async fn room(&self, name: &str) -> Result<(), Error> {
        let has_room = || {
            let queue = self.writer.queue.lock();
            self.deferral.is_none_or(|deferral| !queue.is_full(&deferral))
                || queue.get(name).is_some()
        };
        self.check_open()?;
        if has_room() {
            return Ok(());
        }
        let deadline = Instant::now() + self.writer.store.settings.timing.timeout;
        loop {
            let changed = self.writer.changed.listen();
            if has_room() {
                return Ok(());
            }
            if self.io.until(deadline, changed).await.is_none() {
                self.meter().failed(ErrorKind::Overloaded);
                let cause = self.state().1.map_or_else(
                    || "the store is not keeping up".to_owned(),
                    |cause| cause.to_string(),
                );
                return Err(Error::new(
                    ErrorKind::Overloaded,
                    format!("the write was refused, because the queue is full: {cause}"),
                ));
            }
        }
    }

    pub(crate) fn enqueue(&self, change: Arc<Change>) -> Result<(), Error> {
        let mut queue = self.writer.queue.lock();
        // Under the lock, so that a shutdown either refuses this write or flushes it.
        self.check_open()?;
        let due = |queue: &Queue| self.deferral.map(|deferral| queue.due(&deferral));
        let before = due(&queue);
        if let Some((request, write)) = change.report.as_deref() {
            request.report_queued(write);
        }
        queue.push(change, self.writer.store.settings.clock.now());
        if due(&queue) != before {
            self.writer.changed.notify(usize::MAX);
        }
        Ok(())
    }

    /// Writes what is queued for `name`.
    pub(crate) async fn flush_key(&self, name: &Name) -> Result<(), Error> {
        if self.queued(name).is_some() {
            let (writer, name) = (self.writer.clone(), name.clone());
            self.detached(async move {
                writer.drain(|queue| queue.get(&name).into_iter().collect()).await
            })
            .await?;
        }
        Ok(())
    }

    /// Writes all that was queued before this call.
    pub(crate) async fn flush(&self) -> Result<(), Unwritten> {
        let Some(deferral) = self.deferral else { return Ok(()) };
        let (mark, mut failures) = (self.writer.queue.lock().mark(), 0);
        let cause = loop {
            let writer = self.writer.clone();
            match self
                .detached(async move {
                    writer.drain(|queue| queue.batch(mark, deferral.batch_size)).await
                })
                .await
            {
                Ok(true) => failures = 0,
                Ok(false) => return Ok(()),
                Err(cause)
                    if failures + 1 == FLUSH_ATTEMPTS || cause.kind() == ErrorKind::Timeout =>
                {
                    break cause;
                }
                Err(_) => {
                    failures += 1;
                    self.io.sleep(FLUSH_RETRY).await;
                }
            }
        };
        let names = &self.writer.store.names;
        let keys = self
            .writer
            .queue
            .lock()
            .up_to(mark)
            .filter_map(|change| names.parse_record(&change.name))
            .collect();
        Err(Unwritten { keys, cause })
    }

    /// Waits a little for the invalidations of stored writes, which die with the process.
    pub(crate) async fn announced(&self) -> Result<(), Unwritten> {
        let Some(remote) = &self.writer.store.remote else { return Ok(()) };
        let give_up = Instant::now() + remote.link.timing.timeout.min(LEAST_PATIENCE);
        while remote.invalidator.backlog.len() > 0 {
            if Instant::now() >= give_up {
                let message = "every write is stored, but other processes may serve old copies until their TTL";
                return Err(Unwritten {
                    keys: Vec::new(),
                    cause: Error::new(ErrorKind::NotAnnounced, message),
                });
            }
            self.io.sleep(FLUSH_RETRY).await;
        }
        Ok(())
    }

    pub(crate) fn close(&self) {
        let _no_write_between = self.writer.queue.lock();
        self.writer.closed.store(true, SeqCst);
        self.writer.changed.notify(usize::MAX);
    }

    pub(crate) async fn scan(
        &self,
        prefix: &str,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        self.ask(Operation::Scan, async {
            scanner_of(&*self.writer.backend)?.scan(prefix, cursor, limit).await
        })
        .await
    }

    /// Deletes every record of `namespace`, queued or stored, and then invalidates their copies.
    pub(crate) async fn clear(&self, namespace: &str) -> Result<(), Error> {
        self.check_open()?;
        let (names, namespace) = (&self.writer.store.names, namespace.to_owned());
        let (prefix, copies) =
            (names.record(&namespace, ""), Target::stamp(names.namespace(&namespace)));
        let (writer, io, patience) = (self.writer.clone(), self.io, self.patience);
        // It takes as long as the namespace is large, so only each step has a deadline.
        self.io
            .finish(async move {
                let late = || {
                    writer.meter.failed(ErrorKind::Timeout);
                    Err(Error::new(
                        ErrorKind::Timeout,
                        "the source of truth did not answer during a clear",
                    ))
                };
                let Some(_turn) = io.until(Instant::now() + patience, writer.turn.lock()).await
                else {
                    return late();
                };
                // They stay queued until the records have gone: if that fails, they are still owed.
                let overtaken = writer.queue.lock().under(&prefix);
                let mut cursor = None;
                let deleted = loop {
                    let step = writer.measure(
                        Operation::Delete,
                        delete_page(&*writer.backend, &prefix, cursor.as_deref()),
                    );
                    match io.until(Instant::now() + patience, step).await {
                        Some(Ok(Some(next))) => cursor = Some(next),
                        Some(last) => break last.map(drop),
                        None => break late(),
                    }
                };
                let cleared = deleted.is_ok();
                let removal = writer.store.events.clearing_namespace(&namespace);
                let outcome = reported(removal, writer.finish(deleted, vec![copies])).await;
                if cleared {
                    writer.settle(&overtaken);
                }
                outcome
            })
            .await
    }

    /// Takes the lease on `name`. `None` if another update holds it.
    pub(crate) async fn lease(&self, name: &Name) -> Result<Option<(Lease, Option<Timed>)>, Error> {
        self.check_open()?;
        // Made first, so that a caller that is cancelled while it asks still releases it.
        let mut lease = Lease {
            writer: self.writer.clone(),
            io: self.io,
            name: name.clone(),
            token: Token::random(),
            held: true,
        };
        let settings = &self.writer.store.settings;
        let answer = self
            .ask(Operation::Lease, async {
                leases(&self.writer)?.acquire(name, lease.token, settings.timing.lease).await
            })
            .await?;
        if answer.busy_for.is_some() {
            lease.held = false;
            return Ok(None);
        }
        let current = answer
            .stored
            .map(|stored| records::read(&stored, settings.max_value_size))
            .transpose()?;
        Ok(Some((lease, current)))
    }

    /// Stores `new` unless the record was written since `lease` was taken, and says which.
    pub(crate) async fn commit(
        &self,
        mut lease: Lease,
        (item, ttl): Timed,
        copy: Target,
    ) -> Result<bool, Error> {
        let bytes = records::write(&item)?;
        self.detached(async move {
            let commit = async {
                leases(&lease.writer)?
                    .commit(&lease.name, lease.token, &bytes, records::backend_ttl(ttl))
                    .await
            };
            let ended = lease.writer.measure(Operation::Write, commit).await;
            lease.held = ended.is_err();
            match ended {
                Ok(ended) if !ended.held => Ok(false),
                ended => lease.writer.finish(ended.map(|_| true), vec![copy]).await,
            }
        })
        .await
    }
}

/// What is still queued is written in the background, if the process lives long enough.
impl Drop for Source {
    fn drop(&mut self) {
        self.writer.orphaned.store(true, SeqCst);
        self.close();
    }
}

/// Gives the cursor of the next page.
async fn delete_page(
    backend: &dyn Backend,
    prefix: &str,
    cursor: Option<&str>,
) -> Result<Option<String>, Error> {
    let page = scanner_of(backend)?.scan(prefix, cursor, CLEARED_TOGETHER).await?;
    backend.delete_many(&page.keys.iter().map(String::as_str).collect::<Vec<_>>()).await?;
    Ok(page.next)
}

fn leases(writer: &Writer) -> Result<&dyn Leases, Error> {
    writer.backend.leases().ok_or_else(|| Error::config("source", "it has no leases"))
}

/// The right to update one record. Dropping it releases that, in the background.
pub(crate) struct Lease {
    writer: Arc<Writer>,
    io: Io,
    name: Name,
    token: Token,
    held: bool,
}

impl Lease {
    /// Renews it for as long as the result is kept. If that fails, the commit is refused.
    pub(crate) fn keep_alive(&self) -> Service {
        let (writer, name, token) = (self.writer.clone(), self.name.clone(), self.token);
        self.io.service(async move {
            let length = writer.store.settings.timing.lease;
            loop {
                tokio::time::sleep(length / 3).await;
                let _fenced_anyway =
                    contain_panic(async { leases(&writer)?.renew(&name, token, length).await })
                        .await;
            }
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.held {
            let (writer, name, token, io) =
                (self.writer.clone(), self.name.clone(), self.token, self.io);
            let lapses = Instant::now() + writer.store.settings.timing.lease;
            io.spawn(async move {
                io.until(lapses, async { leases(&writer)?.release(&name, token).await }).await
            });
        }
    }
}
