//! Several shared tiers as one backend.
//!
//! The last tier holds the leases and has the final word. Each tier above it is a cache of those
//! below: a write goes to the last and then deletes upwards, and a backfill holds the upper tier's
//! lease while it reads the lower. So a delete either voids the backfill, or came before its read.

use std::{sync::Arc, time::Duration};

use cachekit_backends::{
    Acquired, Backend, Channel, Ended, Error, ErrorKind, Leases, Page, Reply, Scan, Stamped,
    Stored, Token,
};

use super::link::{Care, Link};
use crate::{join::join_all, stats::meter::Operation};

const READ: Care = Care::PATIENT.to(Operation::Read);
const LEASE: Care = Care::PATIENT.to(Operation::Lease);
const DELETE: Care = Care::PATIENT.to(Operation::Delete);
const SCAN: Care = Care::PATIENT.to(Operation::Scan);

pub(crate) struct Tiers {
    upper: Vec<Arc<Link>>,
    last: Arc<Link>,
}

impl Tiers {
    pub(crate) fn new(upper: Vec<Arc<Link>>, last: Arc<Link>) -> Result<Self, Error> {
        if upper.iter().any(|tier| tier.backend.leases().is_none()) {
            return Err(Error::config(
                "backend",
                "a tier in front of another needs leases, to be filled safely",
            ));
        }
        Ok(Self { upper, last })
    }

    /// Copies `key` from `from` into the first `depth` tiers. A failure only costs a slower read.
    async fn backfill(&self, key: &str, from: &Arc<Link>, depth: usize) {
        let token = Token::random();
        let lease = async |tier: &'_ Arc<Link>| {
            let acquire =
                async { leases_of(&*tier.backend)?.acquire(key, token, tier.timing.lease).await };
            tier.run(LEASE, acquire).await.is_ok_and(|answer| answer.busy_for.is_none())
        };
        let held = join_all(self.upper[..depth].iter().map(lease)).await;
        if !held.contains(&true) {
            return;
        }
        let asked = std::time::Instant::now();
        let stored = from.run(READ, async { from.backend.get(key).await }).await.ok().flatten();
        for (tier, _) in self.upper.iter().zip(held).filter(|(_, held)| *held) {
            let finish = async {
                let Some(Stored { bytes, remaining }) = &stored else {
                    return leases_of(&*tier.backend)?.release(key, token).await;
                };
                let ttl = remaining.map(|remaining| remaining.saturating_sub(asked.elapsed()));
                leases_of(&*tier.backend)?.commit(key, token, bytes, ttl).await
            };
            let _slower_at_worst =
                tier.run(sized(stored.as_ref().map_or(0, |it| it.bytes.len())), finish).await;
        }
    }

    /// Deletes `key` from the upper tiers, the lowest first, and from each that can be reached.
    pub(super) async fn drop_above(&self, key: &str) -> Result<(), Error> {
        let mut outcome = Ok(());
        for tier in self.upper.iter().rev() {
            outcome = outcome
                .and(tier.run(DELETE, async { tier.backend.delete(key).await }).await.map(drop));
        }
        outcome
    }

    async fn spread(&self, key: &str) -> Result<(), Error> {
        self.drop_above(key).await?;
        self.backfill(key, &self.last, self.upper.len()).await;
        Ok(())
    }

    /// The first tier with a change channel, which is the nearest.
    fn messenger(&self) -> Option<&dyn Channel> {
        self.upper.iter().chain([&self.last]).find_map(|tier| tier.backend.channel())
    }
}

fn sized(bytes: usize) -> Care {
    Care { bytes, ..Care::PATIENT.to(Operation::Write) }
}

impl Backend for Tiers {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        Box::pin(async move { Ok(self.get_stamped(key, &[]).await?.stored) })
    }

    /// Each part comes from the first tier that has it. One that fails is passed over.
    fn get_stamped<'a>(&'a self, key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped> {
        Box::pin(async move {
            let mut whole = Stamped { stored: None, stamps: vec![None; stamps.len()] };
            let mut reachable = true;
            for (depth, tier) in self.upper.iter().chain([&self.last]).enumerate() {
                // Giving up early on a tier only makes sense where there is another to try.
                let care = Care { adaptive: depth < self.upper.len(), ..READ };
                let answer = match tier
                    .run(care, async { tier.backend.get_stamped(key, stamps).await })
                    .await
                {
                    Ok(answer) => answer,
                    Err(fault) if depth == self.upper.len() => return Err(fault),
                    Err(_) => {
                        reachable = false;
                        continue;
                    }
                };
                if whole.stored.is_none() && !tier.is_stamp(key) {
                    tier.meter.looked_up(answer.stored.is_some());
                }
                let mut found = Vec::new();
                if whole.stored.is_none() && answer.stored.is_some() {
                    whole.stored = answer.stored;
                    found.push(key);
                }
                for ((known, stamp), name) in whole.stamps.iter_mut().zip(answer.stamps).zip(stamps)
                {
                    if known.is_none() && stamp.is_some() {
                        *known = stamp;
                        found.push(name);
                    }
                }
                if depth > 0 && reachable {
                    join_all(found.into_iter().map(|name| self.backfill(name, tier, depth))).await;
                }
                if whole.stored.is_some() && !whole.stamps.contains(&None) {
                    break;
                }
            }
            Ok(whole)
        })
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        Box::pin(async move {
            self.last
                .run(sized(bytes.len()), async { self.last.backend.set(key, bytes, ttl).await })
                .await?;
            self.spread(key).await
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move {
            let had_value =
                self.last.run(DELETE, async { self.last.backend.delete(key).await }).await;
            self.drop_above(key).await.and(had_value)
        })
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(self.last.run(READ, async { self.last.backend.exists(key).await }))
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        Box::pin(
            self.last.run(Care::PATIENT, async move {
                self.last.backend.keep_stamps(stamps, life).await
            }),
        )
    }

    fn leases(&self) -> Option<&dyn Leases> {
        self.last.backend.leases().map(|_| self as _)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        self.messenger()
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        self.last.backend.scanner().map(|_| self as _)
    }
}

impl Leases for Tiers {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        Box::pin(self.last.run(LEASE, async move {
            leases_of(&*self.last.backend)?.acquire(key, token, length).await
        }))
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        Box::pin(self.last.run(LEASE, async move {
            leases_of(&*self.last.backend)?.renew(key, token, length).await
        }))
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        Box::pin(async move {
            let commit =
                async { leases_of(&*self.last.backend)?.commit(key, token, bytes, ttl).await };
            let ended = self.last.run(sized(bytes.len()), commit).await?;
            if ended.held {
                self.spread(key).await?;
            }
            Ok(ended)
        })
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        Box::pin(
            self.last.run(LEASE, async move {
                leases_of(&*self.last.backend)?.release(key, token).await
            }),
        )
    }
}

impl Scan for Tiers {
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page> {
        Box::pin(self.last.run(SCAN, async move {
            scanner_of(&*self.last.backend)?.scan(prefix, cursor, limit).await
        }))
    }
}

pub(crate) fn scanner_of(backend: &dyn Backend) -> Result<&dyn Scan, Error> {
    backend.scanner().ok_or_else(|| Error::config("backend", "this backend cannot list its keys"))
}

pub(crate) fn leases_of(backend: &dyn Backend) -> Result<&dyn Leases, Error> {
    backend.leases().ok_or_else(|| Error::new(ErrorKind::Forbidden, "this backend has no leases"))
}
