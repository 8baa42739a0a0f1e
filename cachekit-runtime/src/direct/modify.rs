//! Atomic read-modify-write. It holds the key's lease in whichever tier has the final word, so any
//! other write either comes first or makes it start again.

use std::{sync::Arc, time::Instant};

use cachekit_backends::{Error, ErrorKind};

use super::{
    space::{Space, item_of},
    turns::Turn,
};
use crate::{
    engine::{request::Request, values::Found},
    remote::tier::{Parcel, Remote},
    source::{records::Timed, store::Source},
    ticket::Standing,
};

/// The ticket of an update's claim. Nothing revokes it: the update's own invalidation must not.
const UPDATE: &str = "update";

/// What a modification writes, if anything.
type Decision = Result<Option<Timed>, Error>;

impl Space {
    /// Replaces the value of `key` with what `decide` makes of it. That may run more than once.
    pub(super) async fn modify(
        &self,
        key: &str,
        mut decide: impl FnMut(Option<Timed>) -> Decision,
    ) -> Result<(), Error> {
        let (request, mut write) = (self.request(key)?, None);
        let decide = |current: Option<Timed>| {
            let (existed, new) = (current.is_some(), decide(current)?);
            write = new.as_ref().and_then(|(item, ttl)| request.writing(item, *ttl));
            write.iter_mut().for_each(|write| write.replaces = existed);
            Ok(new)
        };
        let outcome = self.modify_silently(&request, key, decide).await;
        // A disabled cache stores nothing, unless it has a source of truth.
        let write = write.filter(|_| self.function.policy.active || self.source().is_some());
        request.report_write(write.as_ref(), &outcome);
        outcome
    }

    async fn modify_silently(
        &self,
        request: &Request,
        key: &str,
        mut decide: impl FnMut(Option<Timed>) -> Decision,
    ) -> Result<(), Error> {
        let (source, remote) = (self.source(), self.function.remote());
        if source.is_none() && remote.is_none() {
            return self.modify_here(request, decide).await;
        }
        let mut turn = self.turn(request).await?;
        loop {
            let done = match (source, remote) {
                (Some(source), _) => self.try_in_source(source, request, key, &mut decide).await?,
                (None, Some(remote)) => self.try_in_l2(remote, request, &mut decide).await?,
                (None, None) => true,
            };
            if done {
                return Ok(());
            }
            turn.pause().await?;
        }
    }

    pub(super) async fn turn<'a>(&'a self, request: &'a Request) -> Result<Turn<'a>, Error> {
        self.spaces.turns.take(request.key(), self.store().settings.timing.longest_wait).await
    }

    fn timed(&self, found: Option<Found>) -> Option<Timed> {
        let Found { value, life, .. } = found?;
        item_of(value).map(|item| (item, life.left(self.function.now())))
    }

    async fn modify_here(
        &self,
        request: &Request,
        mut decide: impl FnMut(Option<Timed>) -> Decision,
    ) -> Result<(), Error> {
        // A disabled cache holds nothing, but other processes may.
        if !self.function.policy.active {
            return if decide(None)?.is_some() { request.invalidate().await } else { Ok(()) };
        }
        let store = self.store();
        let _one_step = store.lock_key(request.key());
        let Some((item, ttl)) = decide(self.timed(request.recall()))? else { return Ok(()) };
        let copy = self.copy(item, ttl);
        let packed = request.pack(&*copy, self.function.now())?;
        store.tickets.revoke(request.key(), Standing::Revoked);
        packed.map(|packed| request.keep_packed(copy, packed, request.ticket()));
        Ok(())
    }

    async fn try_in_source(
        &self,
        source: &Source,
        request: &Request,
        key: &str,
        decide: &mut impl FnMut(Option<Timed>) -> Decision,
    ) -> Result<bool, Error> {
        let record = self.record(key);
        source.flush_key(&record).await?;
        let Some((lease, current)) = source.lease(&record).await? else { return Ok(false) };
        match decide(current)? {
            Some(new) => source.commit(lease, new, request.target()).await,
            None => Ok(true),
        }
    }

    async fn try_in_l2(
        &self,
        remote: &Arc<Remote>,
        request: &Request,
        decide: &mut impl FnMut(Option<Timed>) -> Decision,
    ) -> Result<bool, Error> {
        let (function, care) = (&self.function, self.function.care());
        remote.admit(&request.address, care)?;
        let (ticket, unrevoked, asked) =
            (request.ticket(), self.store().tickets.take(UPDATE, &[]), function.now());
        let attempt = remote.claim(&request.address, &unrevoked, true, None, care).await?;
        let Ok(claim) = attempt.claim else { return Ok(false) };
        if !claim.fenced {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "an atomic change needs leases, which this L2 does not grant",
            ));
        }
        let current = attempt
            .stored
            .and_then(|stored| request.adopt(0, &stored, &attempt.stamps, asked, &ticket));
        let Some((item, ttl)) = decide(self.timed(current))? else { return Ok(true) };
        let packed = request.pack(&*self.copy(item, ttl), function.now())?;
        // With a TTL of zero, storing removes the value.
        let parcel =
            match packed.as_ref().and_then(|packed| Some((packed, packed.payload.as_ref()?))) {
                Some((packed, payload)) => Parcel {
                    bytes: request.wrap(payload, packed.term, &claim.stamps)?,
                    expires: request.expiry_in_l2(&packed.life),
                },
                None => Parcel { bytes: Vec::new(), expires: Instant::now() },
            };
        remote.swap(request.target(), claim, parcel).await
    }
}
