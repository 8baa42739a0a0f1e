//! Reading a key: from the queue, the tiers, the source of truth, or a computation.

use std::{future::poll_fn, pin::pin, sync::Arc, time::Duration};

use cachekit_backends::{Error, ErrorKind};
use serde::{Serialize, de::DeserializeOwned};

use super::space::{Space, item_of};
use crate::{
    codec::item::Item,
    engine::{
        function::Complaint,
        permit::Permit,
        read::{Read, Step},
        request::Request,
        values::Boxed,
    },
    executor::block_on,
    flight::End,
    life::Stage,
    names::Name,
    observe::watch::Watch,
    source::{records::Timed, store::Source},
    stats::Count,
    ticket::Standing,
};

/// How a read through the tiers ended.
enum Begun {
    Hit(Option<Item>),
    /// With no permit, the result is not stored.
    Miss(Option<Box<Permit>>),
}

impl Space {
    pub(super) async fn get_item(&self, key: &str) -> Result<Option<Item>, Error> {
        let (request, function) = (self.request(key)?, &self.function);
        let Some(source) = self.source() else {
            let found = request
                .find()
                .await
                .inspect_err(|cause| request.report_fault(cause))
                .inspect_err(|fault| function.counters.add_error(Count::Fault, fault))?;
            function.counters.add(found.as_ref().map_or(Count::Miss, |found| found.source));
            request.report_read(found.is_some());
            return Ok(found.and_then(|found| item_of(found.value)));
        };
        let record = self.record(key);
        if let Some(queued) = source.queued(&record) {
            function.counters.add(Count::DecodedHit);
            request.report_read(true);
            return Ok(queued.map(|(item, _)| item));
        }
        let mut watch = Watch::default();
        match self.begin(&request, Some(&record), &mut watch).await {
            Begun::Hit(item) => Ok(item),
            Begun::Miss(permit) => {
                let loaded = watch.body_async(1, Box::pin(source.load(&record))).await;
                let loaded =
                    loaded.inspect_err(|fault| function.counters.add_error(Count::Fault, fault))?;
                Ok(watch.around(self.finish(permit, loaded)).await)
            }
        }
    }

    /// In a cache, a value of another type is a miss. State is not to be overwritten so lightly.
    pub(super) fn decode<T: DeserializeOwned>(
        &self,
        item: Option<Item>,
    ) -> Result<Option<T>, Error> {
        match item.map(|item| item.decode()).transpose() {
            Err(cause) if self.source().is_none() => {
                self.function.complain(Complaint::Damage, &cause);
                Ok(None)
            }
            decoded => decoded,
        }
    }

    /// The time that `key` has left.
    pub(super) async fn remaining(&self, key: &str) -> Result<Option<Duration>, Error> {
        let request = self.request(key)?;
        let Some(source) = self.source() else {
            return Ok(request.find().await?.map(|found| found.life.left(self.function.now())));
        };
        let record = self.record(key);
        let timed = match source.queued(&record) {
            Some(queued) => queued,
            None => source.load(&record).await?,
        };
        Ok(timed.map(|(_, left)| left))
    }

    /// Goes through the tiers and the flight. An ageing copy is refreshed from `record`.
    async fn begin(
        &self,
        request: &Arc<Request>,
        record: Option<&Name>,
        watch: &mut Watch,
    ) -> Begun {
        let function = &self.function;
        if !function.policy.active {
            function.counters.add(Count::Miss);
            request.report_read(false);
            *watch = Watch::miss(function);
            return Begun::Miss(None);
        }
        let mut read = match request.recall() {
            Some(found) if function.stage(&found.life) == Stage::Fresh => {
                return Begun::Hit(item_of(request.serve(found)));
            }
            held => Read::new(request.clone(), held),
        };
        let refreshed =
            self.source().zip(record).filter(|_| function.policy.freshness.refresh_ahead.is_some());
        if let Some((source, record)) = refreshed {
            let (space, source, record) = (self.clone(), source.clone(), record.clone());
            read.offer_job(Box::new(move || space.reload(&source, &record).ok_or(None)));
        }
        *watch = Watch::miss(function);
        match watch.around(Box::pin(read.run())).await {
            Step::Value(value) => Begun::Hit(item_of(value)),
            Step::Compute(permit) => Begun::Miss(Some(permit)),
            Step::Uncached(_) | Step::Failure(_) => Begun::Miss(None),
        }
    }

    fn reload(&self, source: &Source, record: &str) -> Option<Boxed> {
        let (item, left) = block_on(source.load(record)).ok()??;
        Some(self.copy(item, left))
    }

    /// Ends a miss, and gives its item back.
    async fn finish(&self, permit: Option<Box<Permit>>, timed: Option<Timed>) -> Option<Item> {
        match (permit, timed) {
            (Some(permit), Some((item, left))) => {
                item_of(Box::pin(permit.store(self.copy(item, left))).await)
            }
            (Some(permit), None) => {
                permit.unstored().await;
                None
            }
            (None, timed) => timed.map(|(item, _)| item),
        }
    }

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
        let record = self.source().map(|source| (source, self.record(key)));
        if let Some((source, record)) = &record {
            match source.queued(record) {
                Some(Some((item, _))) => {
                    request.report_read(true);
                    return Ok(item.decode()?);
                }
                // The delete goes first, so that it cannot remove what is computed now.
                Some(None) => source.flush_key(record).await?,
                None => {}
            }
        }
        let (mut replaced, mut watch) = (false, Watch::default());
        let permit = loop {
            match self.begin(&request, record.as_ref().map(|(_, record)| record), &mut watch).await
            {
                Begun::Miss(permit) => break permit,
                Begun::Hit(item) => match self.decode(item)? {
                    Some(value) => return Ok(value),
                    // A value of another type, or another process's queued delete.
                    None if replaced || request.invalidate().await.is_err() => break None,
                    None => replaced = true,
                },
            }
        };
        if let Some((source, record)) = &record
            && let Some(timed) = watch.around(source.load(record)).await?
        {
            let value = timed.0.decode()?;
            watch.around(self.finish(permit, Some(timed))).await;
            return Ok(value);
        }
        let value = match run_inside(&watch, permit.as_deref(), compute).await {
            Ok(value) => value,
            Err(failure) => {
                permit.map(|permit| permit.give_up(false, End::Failed));
                return Err(failure);
            }
        };
        let item = self.encode::<T, T>(&value);
        if record.is_none() {
            let item = item.inspect_err(|cause| self.function.complain(Complaint::Value, cause));
            watch.around(self.finish(permit, item.ok().map(|item| (item, ttl)))).await;
            return Ok(value);
        }
        // A write that came during the computation is newer, and stays.
        let (item, mut newer) = (item?, None);
        let kept = self.modify(key, |current| {
            newer = current;
            let deleted = permit
                .as_ref()
                .is_some_and(|permit| permit.lead.ticket().standing() == Standing::Revoked);
            Ok((newer.is_none() && !deleted).then(|| (item.clone(), ttl)))
        });
        // The value is safe, and a reader does not need to know who has heard of it.
        kept.await.or_else(|cause| {
            if cause.kind() == ErrorKind::NotAnnounced { Ok(()) } else { Err(cause) }
        })?;
        let value = newer.as_ref().map_or(Ok(value), |(item, _)| item.decode())?;
        watch.around(self.finish(permit, newer.or(Some((item, ttl))))).await;
        Ok(value)
    }
}

/// Runs a computation so that a call for its own key, from inside it, does not wait for it.
async fn run_inside<F: Future>(
    watch: &Watch,
    permit: Option<&Permit>,
    compute: impl FnOnce() -> F,
) -> F::Output {
    let mut body = pin!(async { compute().await });
    let running = poll_fn(|context| match permit {
        Some(permit) => permit.lead.inside(|| body.as_mut().poll(context)),
        None => body.as_mut().poll(context),
    });
    watch.body_async(1, running).await
}
