//! The lease on one record, under which it is read, changed and committed.

use std::{sync::Arc, time::Instant};

use cachekit_backends::{Error, Token};

use super::{
    records::{self, Timed},
    store::Source,
    writer::Writer,
};
use crate::{
    executor::{Io, Service},
    names::Name,
    remote::{backlog::Target, link::contain_panic, tiers::leases_of},
    stats::meter::Operation,
};

impl Source {
    /// Takes the lease on `name`. `None` if another update holds it.
    pub(crate) async fn lease(&self, name: &Name) -> Result<Option<(Lease, Option<Timed>)>, Error> {
        self.check_open()?;
        // Made first, so that a caller that is cancelled while it asks still releases it.
        let mut lease = self.join_lease(name, Token::random());
        lease.held = true;
        let settings = &self.writer.store.settings;
        let answer = self
            .ask(Operation::Lease, async {
                leases_of(&*self.writer.backend)?
                    .acquire(name, lease.token, settings.timing.lease)
                    .await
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

    /// A second handle on the lease of `name` that another caller holds. The first to commit wins.
    pub(crate) fn join_lease(&self, name: &Name, token: Token) -> Lease {
        Lease { writer: self.writer.clone(), io: self.io, name: name.clone(), token, held: false }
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
                leases_of(&*lease.writer.backend)?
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

/// The right to update one record. Dropping it releases that, in the background.
pub(crate) struct Lease {
    writer: Arc<Writer>,
    io: Io,
    name: Name,
    token: Token,
    held: bool,
}

impl Lease {
    pub(crate) fn token(&self) -> Token {
        self.token
    }

    /// Renews it for as long as the result is kept. If that fails, the commit is refused.
    pub(crate) fn keep_alive(&self) -> Service {
        let (writer, name, token) = (self.writer.clone(), self.name.clone(), self.token);
        self.io.service(async move {
            let length = writer.store.settings.timing.lease;
            loop {
                tokio::time::sleep(length / 3).await;
                let _fenced_anyway = contain_panic(async {
                    leases_of(&*writer.backend)?.renew(&name, token, length).await
                })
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
                io.until(lapses, async { leases_of(&*writer.backend)?.release(&name, token).await })
                    .await
            });
        }
    }
}
