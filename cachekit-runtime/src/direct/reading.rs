//! Reading a key: from the queue, the tiers, or the source of truth.

use std::{sync::Arc, time::Duration};

use cachekit_backends::Error;
use serde::de::DeserializeOwned;

use super::space::{Space, item_of};
use crate::{
    codec::item::Item,
    engine::{
        function::Complaint,
        permit::Permit,
        read::{Read, Step},
        request::Request,
        values::Boxed,
        watch::Watch,
    },
    executor::block_on,
    life::Stage,
    names::Name,
    source::{records::Timed, store::Source},
    stats::Count,
};

/// How a read through the tiers ended.
pub(super) enum Begun {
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
    pub(super) async fn begin(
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
    pub(super) async fn finish(
        &self,
        permit: Option<Box<Permit>>,
        timed: Option<Timed>,
    ) -> Option<Item> {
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
}
