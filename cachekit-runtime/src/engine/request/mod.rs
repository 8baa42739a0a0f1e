//! One key of one function: its names in each tier, and what may be stored under them.

mod envelope;
mod local;
mod remote;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use cachekit_backends::Error;
use smallvec::SmallVec;

use super::{
    function::Function,
    values::{Erased, Verdict},
};
use crate::{
    clock::Moment,
    codec::format::Payload,
    life::{self, Life, Term},
    limits,
    names::{self, Name},
    remote::{
        backlog::{Kind, Target},
        claim::Address,
    },
    ticket::Ticket,
};

/// How long L2 keeps a "forever" entry: what a clear orphans has to go some day.
pub(crate) const FOREVER_IN_L2: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// The stamps ahead of an address's tags.
const SCOPES: usize = 3;

/// What a call knows besides its key arguments.
#[derive(Debug, Default)]
pub(crate) struct Particulars {
    pub(crate) tags: Vec<String>,
    /// In the canonical encoding.
    pub(crate) tenant: Vec<u8>,
    pub(crate) ttl: Option<Duration>,
}

/// A result that is fit to store.
pub(crate) struct Packed {
    /// `None` under `local`.
    pub(crate) payload: Option<Payload>,
    pub(crate) heap: usize,
    pub(crate) term: Term,
    pub(crate) life: Life,
}

pub(crate) struct Request {
    pub(crate) function: Arc<Function>,
    pub(crate) address: Arc<Address>,
    /// Where each previous master key put this entry.
    earlier: Vec<Address>,
    /// Kept only if the function keeps decoded results.
    arguments: SmallVec<[u8; 32]>,
    tenant: Vec<u8>,
    ttl: Duration,
    /// The double check reads a damaged entry again, and it should count once.
    met_damage: AtomicBool,
}

impl Request {
    /// A `secure` function must have a master key.
    pub(crate) fn new(
        function: &Arc<Function>,
        arguments: &[u8],
        particulars: Particulars,
    ) -> Result<Self, Error> {
        let Particulars { mut tags, tenant, ttl } = particulars;
        tags.sort_unstable();
        tags.dedup();
        if tags.len() > limits::TAGS {
            return Err(limits::exceeded(format!(
                "an entry can have {} tags at most",
                limits::TAGS
            )));
        }
        tags.iter().try_for_each(|tag| limits::check_name("tag", tag))?;
        let store = &function.store;
        let address = |digest: [u8; 16], tags: &mut dyn Iterator<Item = Name>| Address {
            key: names::with_digest(&function.key_start, digest),
            stamps: function.stamps.iter().cloned().chain(tags).collect(),
            interop: None,
        };
        let keys = if function.policy.secure { &store.settings.master_keys[..] } else { &[] };
        let mut secret = keys.iter().map(|key| {
            // With the function in it, equal arguments cannot be matched up across functions.
            let digest =
                key.digest(&[&[names::KEY_VERSION], function.own_stamp().as_bytes(), arguments]);
            address(digest, &mut tags.iter().map(|tag| store.secret_tag(key, tag)))
        });
        let current = secret.next().unwrap_or_else(|| {
            if function.interop {
                return function.interop_address(arguments);
            }
            let marker = (!tags.is_empty()).then(|| store.names.plain_tags.clone());
            address(
                names::digest(arguments),
                &mut tags.iter().map(|tag| store.names.plain_tag(tag)).chain(marker),
            )
        });
        Ok(Self {
            function: function.clone(),
            address: Arc::new(current),
            earlier: secret.collect(),
            arguments: SmallVec::from_slice(if function.policy.decoded { arguments } else { &[] }),
            tenant,
            ttl: ttl.unwrap_or(function.policy.ttl),
            met_damage: AtomicBool::new(false),
        })
    }

    /// The request for a key of the typed API.
    pub(crate) fn for_key(function: &Arc<Function>, key: &str) -> Self {
        let key = names::with_escaped(&function.key_start, key).into();
        Self {
            function: function.clone(),
            address: Arc::new(Address { key, stamps: function.stamps.to_vec(), interop: None }),
            earlier: Vec::new(),
            arguments: SmallVec::new(),
            tenant: Vec::new(),
            ttl: function.policy.ttl,
            met_damage: AtomicBool::new(false),
        }
    }

    pub(crate) fn key(&self) -> &Name {
        &self.address.key
    }

    /// The stamps of its tags.
    pub(crate) fn tags(&self) -> &[Name] {
        &self.address.stamps[SCOPES..]
    }

    pub(crate) fn has_earlier(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// Its address under each master key, the current one first.
    fn addresses(&self) -> impl Iterator<Item = &Address> {
        std::iter::once(&*self.address).chain(&self.earlier)
    }

    fn target_at(&self, address: &Address) -> Target {
        Target {
            name: address.key.clone(),
            kind: Kind::Key { function: self.function.own_stamp().clone() },
        }
    }

    pub(crate) fn target(&self) -> Target {
        self.target_at(&self.address)
    }

    /// Its target under each master key.
    pub(crate) fn targets(&self) -> Vec<Target> {
        self.addresses().map(|address| self.target_at(address)).collect()
    }

    pub(crate) fn ticket(&self) -> Ticket {
        let tickets = &self.function.store.tickets;
        let tags = self.tags().iter().map(|tag| tickets.take(tag, &[]));
        let parents: SmallVec<[Ticket; 4]> =
            std::iter::once(self.function.scope()).chain(tags).collect();
        tickets.take(self.key(), &parents)
    }

    /// Readies a result whose body returned at `born`. `None` if the options say not to store it.
    pub(crate) fn pack(&self, value: &Erased, born: Moment) -> Result<Option<Packed>, Error> {
        let (function, settings) = (&self.function, &self.function.store.settings);
        let ttl = match function.values.judge(value) {
            Verdict::Usual => self.ttl,
            Verdict::For(ttl) => ttl,
        };
        if ttl.is_zero() {
            return Ok(None);
        }
        let ttl = if life::is_forever(ttl) { Duration::MAX } else { ttl };
        let mut term = function.policy.freshness.term(if function.policy.jitter {
            life::jitter(ttl)
        } else {
            ttl
        });
        // L2 knows an entry's age only by the time that it has left, so the grace has to end.
        term.grace =
            if ttl == Duration::MAX { Duration::ZERO } else { term.grace.min(FOREVER_IN_L2) };
        let encoded = function
            .codec
            .map(|codec| (codec.encode)(value, settings.format, settings.max_value_size));
        let (payload, heap) = encoded.transpose()?.unzip();
        let life = function.policy.freshness.life_from(born, term);
        Ok(Some(Packed { payload, heap: heap.unwrap_or(0), term, life }))
    }
}
