//! `get_or_compute`.

use std::{future::poll_fn, pin::pin, sync::Arc, time::Duration};

use cachekit_backends::Error;
use serde::{Serialize, de::DeserializeOwned};

use super::{reading::Begun, space::Space};
use crate::{
    engine::{function::Complaint, permit::Permit, request::Request, watch::Watch},
    flight::End,
    source::{store::Source, writer::ignore_unannounced},
};

impl Space {
    pub(super) async fn get_or_compute<T, E, F>(
        &self,
        key: &str,
        ttl: Duration,
        compute: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let request = self.request(key)?;
        if let Some(source) = self.source() {
            return self.compute_in_source(source, &request, key, ttl, compute).await;
        }
        let (mut replaced, mut watch) = (false, Watch::default());
        let mut permit = loop {
            match self.begin(&request, None, &mut watch).await {
                Begun::Miss(permit) => break permit,
                Begun::Hit(item) => match self.decode(item)? {
                    Some(value) => return Ok(value),
                    // It is a value of another type.
                    None if replaced || request.invalidate().await.is_err() => break None,
                    None => replaced = true,
                },
            }
        };
        let value = run(&watch, &mut permit, compute).await?;
        let item = self
            .encode::<T, T>(&value)
            .inspect_err(|cause| self.function.complain(Complaint::Value, cause));
        watch.around(self.finish(permit, item.ok().map(|item| (item, ttl)))).await;
        Ok(value)
    }

    /// The record's own lease is the fence here, so a write by any process wins, and dropping
    /// copies does not.
    async fn compute_in_source<T, E, F>(
        &self,
        source: &Source,
        request: &Arc<Request>,
        key: &str,
        ttl: Duration,
        compute: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let record = self.record(key);
        match source.queued(&record) {
            Some(Some((item, _))) => {
                request.report_read(true);
                return Ok(item.decode()?);
            }
            // The delete goes first, so that it cannot remove what is computed now.
            Some(None) => source.flush_key(&record).await?,
            None => {}
        }
        let mut watch = Watch::default();
        let mut permit = match self.begin(request, Some(&record), &mut watch).await {
            Begun::Miss(permit) => permit,
            Begun::Hit(Some(item)) => return Ok(item.decode()?),
            // Another process has queued a delete, so the record that is still stored is dead.
            Begun::Hit(None) => {
                let value = compute().await?;
                let item = self.encode::<T, T>(&value)?;
                ignore_unannounced(self.write(vec![(key.to_owned(), item, ttl)]).await)?;
                return Ok(value);
            }
        };
        let mut stored = watch.around(source.load(&record)).await?;
        if stored.is_none() {
            let mut turn = self.turn(request).await?;
            let lease = loop {
                match source.lease(&record).await? {
                    Some((lease, current)) => {
                        stored = current;
                        break stored.is_none().then_some(lease);
                    }
                    None => turn.pause().await?,
                }
            };
            if let Some(lease) = lease {
                let renewing = lease.keep_alive();
                let value = run(&watch, &mut permit, compute).await?;
                let item = self.encode::<T, T>(&value)?;
                source.flush_key(&record).await?;
                drop(renewing);

                let committed = source.commit(lease, (item.clone(), ttl), request.target()).await;
                let overtaken = matches!(committed, Ok(false));
                let (committed, write) = (committed.map(drop), request.writing(&item, ttl));
                request.report_write(write.filter(|_| !overtaken).as_ref(), &committed);
                ignore_unannounced(committed)?;
                stored = if overtaken { source.load(&record).await? } else { None };
                if stored.is_none() {
                    self.finish(permit, (!overtaken).then_some((item, ttl))).await;
                    return Ok(value);
                }
            }
        }
        let item = watch.around(self.finish(permit, stored)).await;
        Ok(item.expect("every path with no record has returned").decode()?)
    }
}

/// Runs a computation so that a call for its own key, from inside it, does not wait for it. An `Err`
/// ends the flight.
async fn run<T, E, F: Future<Output = Result<T, E>>>(
    watch: &Watch,
    permit: &mut Option<Box<Permit>>,
    compute: impl FnOnce() -> F,
) -> Result<T, E> {
    let mut body = pin!(async { compute().await });
    let outcome = poll_fn(|context| match permit {
        Some(permit) => permit.lead.inside(|| body.as_mut().poll(context)),
        None => body.as_mut().poll(context),
    });
    watch
        .body_async(1, outcome)
        .await
        .inspect_err(|_| drop(permit.take().map(|permit| permit.give_up(false, End::Failed))))
}
