//! Deleting all of a namespace's records.

use std::time::Instant;

use cachekit_backends::{Backend, Error, ErrorKind};

use super::store::Source;
use crate::{
    events::removal::reported,
    remote::{backlog::Target, tiers::scanner_of},
    stats::meter::Operation,
};

const CLEARED_TOGETHER: usize = 1000;

impl Source {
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
