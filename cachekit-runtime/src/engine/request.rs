//! One key of one function, and how its value moves in and out of each tier.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cachekit_backends::{Error, Stored, Token};
use smallvec::SmallVec;

use super::{
    function::{Complaint, Function},
    interop,
    values::{Boxed, Erased, Found, Verdict},
};
use crate::{
    clock::Moment,
    codec::{
        envelope::{self, Context, Seal},
        format::Payload,
    },
    life::{self, Life, Stage, Term},
    limits,
    local::l1::{self, Record},
    names::{self, Name},
    remote::{
        backlog::{Kind, Target},
        claim::Address,
        tier::Remote,
    },
    secure::MasterKey,
    stats::Count,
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
        let key = (function.key_start.clone() + &names::escape(key)).into();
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

    /// The best copy in this process: a decoded result, or else L1's.
    pub(crate) fn recall(&self) -> Option<Found> {
        let function = &self.function;
        let decoded = function.policy.decoded.then(|| function.values.recall(&self.arguments));
        decoded
            .flatten()
            .filter(|found| function.stage(&found.life) != Stage::Gone)
            .or_else(|| self.recall_from_l1())
    }

    fn recall_from_l1(&self) -> Option<Found> {
        let function = &self.function;
        let codec = function.codec.filter(|_| function.policy.l1)?;
        let record = function.store.l1.get(self.key())?;
        if record.result_type != function.values.result_type()
            || function.stage(&record.life) == Stage::Gone
        {
            return None;
        }
        let value = if function.policy.secure {
            let (payload, _) = self.unwrap(0, &record.bytes, &[]).ok()??;
            (codec.decode)(payload.format, &payload.bytes)
        } else {
            (codec.decode)(record.format, &record.bytes)
        };
        let found = Found {
            value: value.ok()?,
            life: record.life,
            ticket: record.ticket.clone(),
            source: Count::L1Hit,
        };
        self.keep(&found, None, record.heap);
        Some(found)
    }

    /// Writes this process's copies, unless `found` has been invalidated. L1 gets one only if there
    /// is `encoded`.
    pub(crate) fn keep(&self, found: &Found, encoded: Option<(Payload, Term)>, heap: usize) {
        let (function, store) = (&self.function, &self.function.store);
        let record = encoded.filter(|_| function.policy.l1).and_then(|(payload, term)| {
            let format = payload.format;
            let bytes = if function.policy.secure {
                self.wrap(&payload, term, &[]).ok()?
            } else {
                payload.bytes
            };
            let (result_type, ticket) = (function.values.result_type(), found.ticket.clone());
            Some(Record {
                bytes: l1::snug(bytes),
                format,
                result_type,
                heap,
                life: found.life,
                ticket,
                account: function.in_l1.clone(),
            })
        });
        let _one_step = store.lock_key(self.key());
        if !found.ticket.is_live() {
            return;
        }
        if let Some(record) = record {
            store.l1.insert(self.key(), record);
        }
        if function.policy.decoded {
            function.values.remember(&self.arguments, found, heap);
        }
    }

    /// Reads L2, and keeps what it finds. Also gives the entry's stamps, if L2 has them all.
    pub(crate) async fn fetch(
        &self,
        remote: &Remote,
        ticket: &Ticket,
    ) -> Result<(Option<Found>, Option<Vec<Token>>), Error> {
        let mut current_stamps = None;
        for (generation, address) in self.addresses().enumerate() {
            let asked = self.function.now();
            let answer = remote.read(address, self.function.care()).await?;
            let Some(stamps) = answer.stamps.into_iter().collect::<Option<Vec<Token>>>() else {
                continue;
            };
            let found = answer
                .stored
                .and_then(|stored| self.adopt(generation, &stored, &stamps, asked, ticket));
            if generation == 0 {
                current_stamps = Some(stamps);
            }
            if found.is_some() {
                return Ok((found, current_stamps));
            }
        }
        Ok((None, current_stamps))
    }

    /// Whether L2 has a live entry. Nothing is decoded or kept.
    pub(crate) async fn is_in_l2(&self, remote: &Remote) -> Result<bool, Error> {
        let answer = remote.read(&self.address, self.function.care()).await?;
        let stamped = answer.stored.zip(answer.stamps.into_iter().collect::<Option<Vec<Token>>>());
        Ok(stamped.is_some_and(|(stored, stamps)| {
            matches!(self.unwrap(0, &stored.bytes, &stamps), Ok(Some(_)))
        }))
    }

    /// Decodes and keeps an entry that L2 was `asked` for, under the master key of `generation`.
    pub(crate) fn adopt(
        &self,
        generation: usize,
        stored: &Stored,
        stamps: &[Token],
        asked: Moment,
        ticket: &Ticket,
    ) -> Option<Found> {
        let function = &self.function;
        let codec = function.codec?;
        function.saw_entry(stored.bytes.len());
        let unwrapped = if function.interop {
            interop::open(stored, self.ttl, function.store.settings.max_value_size)
        } else {
            self.unwrap(generation, &stored.bytes, stamps).transpose()?
        };
        let opened = unwrapped.and_then(|(payload, term)| {
            let (value, heap) =
                (codec.decode_checked)(&payload, function.store.settings.max_value_size)?;
            Ok((value, heap, payload, term))
        });
        let (value, heap, payload, term) = opened
            .inspect_err(|cause| {
                if !self.met_damage.swap(true, Relaxed) {
                    function.complain(Complaint::Damage, cause);
                    self.report_fault(cause);
                }
            })
            .ok()?;
        // An entry that someone made permanent has lost its age.
        let remaining = stored
            .remaining
            .or(function.interop.then_some(term.ttl))?
            .min(term.ttl.saturating_add(term.grace));
        let life = function.policy.freshness.life_until(asked + remaining, term);
        let found = Found { value, life, ticket: ticket.clone(), source: Count::L2Hit };
        if function.stage(&life) == Stage::Gone {
            return None;
        }
        self.report_copy(life.keep_until, ticket);
        if function.policy.l1 {
            self.keep(&found, Some((payload, term)), heap);
        }
        Some(found)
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

    /// Keeps a packed result in this process.
    pub(crate) fn keep_packed(&self, value: Boxed, packed: Packed, ticket: Ticket) -> Found {
        let found = Found { value, life: packed.life, ticket, source: Count::Miss };
        self.keep(&found, packed.payload.map(|payload| (payload, packed.term)), packed.heap);
        found
    }

    /// When L2 is to drop a value with this `life`.
    pub(crate) fn expiry_in_l2(&self, life: &Life) -> Instant {
        let start = Instant::now();
        start
            + if life.keep_until == Moment::NEVER {
                FOREVER_IN_L2
            } else {
                life.keep_until.since(self.function.now())
            }
    }

    /// The envelope for a payload that was computed under `stamps`.
    pub(crate) fn wrap(
        &self,
        payload: &Payload,
        term: Term,
        stamps: &[Token],
    ) -> Result<Vec<u8>, Error> {
        if self.function.interop {
            return Ok(payload.bytes.clone());
        }
        let names = &self.function.store.names;
        let tags = self.tags().iter().filter(|&tag| *tag != names.plain_tags);
        let tags: SmallVec<[&str; 4]> = tags.map(|tag| names.without_prefix(tag)).collect();
        self.with_context(0, stamps, |context| envelope::write(payload, term, &tags, context))
    }

    fn unwrap(
        &self,
        generation: usize,
        bytes: &[u8],
        stamps: &[Token],
    ) -> Result<Option<(Payload, Term)>, Error> {
        let limit = self.function.store.settings.max_value_size;
        self.with_context(generation, stamps, |context| envelope::read(bytes, context, limit))
    }

    fn with_context<T>(
        &self,
        generation: usize,
        stamps: &[Token],
        work: impl FnOnce(&Context<'_>) -> T,
    ) -> T {
        let function = &self.function;
        let master: Option<&MasterKey> =
            function.store.settings.master_keys.get(generation).filter(|_| function.policy.secure);
        let sealer = master.zip(self.addresses().nth(generation)).map(|(master, address)| {
            master.sealer(&function.namespace, &self.tenant, &address.key)
        });
        let seal = sealer.as_ref().map(|sealer| sealer as &dyn Seal);
        work(&Context {
            fingerprint: function.fingerprint,
            stamp: envelope::stamp_of(stamps),
            seal,
        })
    }
}
