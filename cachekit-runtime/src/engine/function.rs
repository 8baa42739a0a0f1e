//! One annotated function, with its generic parameters filled in, on one cache.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use cachekit_backends::Error;
use parking_lot::RwLock;

use super::{
    rests::Rests,
    store::Store,
    values::{Boxed, Codec, Found, Values},
};
use crate::{
    clock::Moment,
    events::removal::reported,
    flight::Flights,
    life::{Freshness, Life, Stage},
    names::{self, Name},
    remote::{backlog::Target, changes::CONTINUITY, link::Care, tier::Remote},
    stats::{Count, Counters, occupancy::Account},
    ticket::Ticket,
};

/// What a function's options, its intent and its cache come to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub(crate) ttl: Duration,
    pub(crate) freshness: Freshness,
    pub(crate) jitter: bool,
    pub(crate) decoded: bool,
    pub(crate) l1: bool,
    pub(crate) l2: bool,
    /// Whether it does more than count its calls.
    pub(crate) active: bool,
    /// Whether its handles act on other processes too.
    pub(crate) everywhere: bool,
    pub(crate) lease: bool,
    pub(crate) care: Care,
    pub(crate) secure: bool,
    pub(crate) statistics: bool,
    /// Whether a fault ends the call, rather than running the body.
    pub(crate) fails_closed: bool,
}

/// Trouble that is logged once for each function.
#[derive(Clone, Copy)]
pub(crate) enum Complaint {
    Key,
    Value,
    Damage,
}

pub(crate) struct Function {
    pub(crate) store: Arc<Store>,
    pub(crate) policy: Policy,
    pub(crate) namespace: String,
    pub(crate) counters: Counters,
    pub(crate) in_l1: Arc<Account>,
    pub(crate) values: Box<dyn Values>,
    /// `None` under `local`.
    pub(crate) codec: Option<Codec>,
    pub(crate) fingerprint: u64,
    pub(crate) identity: String,
    /// What the keys of its entries start with.
    pub(crate) key_start: String,
    /// The stamps of its cache, its namespace and itself.
    pub(crate) stamps: [Name; 3],
    /// Whether its entries are shared with other languages.
    pub(crate) interop: bool,
    pub(crate) flights: Flights<Arc<Found>>,
    pub(crate) rests: Rests,
    scope: RwLock<Option<Ticket>>,
    /// The size of its largest recent entry, which a read has to allow time for.
    entry_size: AtomicUsize,
    complained: [AtomicBool; 3],
}

impl Function {
    /// `identity` is escaped already.
    pub(crate) fn new(
        store: Arc<Store>,
        policy: Policy,
        namespace: &str,
        identity: String,
        values: Box<dyn Values>,
        codec: Option<Codec>,
        fingerprint: u64,
    ) -> Self {
        let names = &store.names;
        Self {
            namespace: namespace.to_owned(),
            key_start: names.entries(namespace, &identity),
            stamps: [
                names.all.clone(),
                names.namespace(namespace),
                names.function(namespace, &identity),
            ],
            counters: Counters::new(policy.statistics),
            in_l1: store.l1.account().part(),
            store,
            policy,
            values,
            codec,
            fingerprint,
            identity,
            interop: false,
            flights: Flights::new(),
            rests: Rests::default(),
            scope: RwLock::new(None),
            entry_size: AtomicUsize::new(0),
            complained: Default::default(),
        }
    }

    /// What statistics and spans call it.
    pub(crate) fn name(&self) -> String {
        if self.identity.is_empty() {
            return "(keys)".to_owned();
        }
        names::decode(&self.identity).unwrap_or_else(|| self.identity.clone())
    }

    pub(crate) fn now(&self) -> Moment {
        self.store.settings.clock.now()
    }

    pub(crate) fn stage(&self, life: &Life) -> Stage {
        self.policy.freshness.stage(life, self.now())
    }

    pub(crate) fn own_stamp(&self) -> &Name {
        &self.stamps[2]
    }

    /// L2, if this function uses it.
    pub(crate) fn remote(&self) -> Option<&Arc<Remote>> {
        self.store.remote.as_ref().filter(|_| self.policy.l2)
    }

    /// The parent of its entries' tickets.
    pub(crate) fn scope(&self) -> Ticket {
        if let Some(scope) = self.scope.read().as_ref().filter(|scope| scope.is_live()) {
            return scope.clone();
        }
        let (tickets, [all, namespace, own]) = (&self.store.tickets, &self.stamps);
        let parents = [CONTINUITY, all, namespace].map(|name| tickets.take(name, &[]));
        let scope = tickets.take(own, &parents);
        *self.scope.write() = Some(scope.clone());
        scope
    }

    pub(crate) fn care(&self) -> Care {
        Care { bytes: self.entry_size.load(Relaxed), ..self.policy.care }
    }

    pub(crate) fn saw_entry(&self, size: usize) {
        let largest = self.entry_size.load(Relaxed);
        self.entry_size.store(size.max(largest - largest / 64), Relaxed);
    }

    pub(crate) fn copy(&self, found: &Found, source: Count) -> Found {
        Found {
            value: self.values.copy(&*found.value),
            life: found.life,
            ticket: found.ticket.clone(),
            source,
        }
    }

    pub(crate) fn count_if_stale(&self, life: &Life) {
        if life.keep_until > life.fresh_until && self.now() >= life.fresh_until {
            self.counters.add(Count::Stale);
        }
    }

    /// Counts `found` as a hit.
    pub(crate) fn serve(&self, found: Found) -> Boxed {
        self.counters.add(found.source);
        self.count_if_stale(&found.life);
        found.value
    }

    pub(crate) fn complain(&self, complaint: Complaint, cause: &Error) {
        let (count, consequence) = match complaint {
            Complaint::Key => (Count::Refused, "a call ran uncached, because its key was refused"),
            Complaint::Value => (Count::Refused, "a result was returned but not stored"),
            Complaint::Damage => (Count::Damaged, "an entry in L2 was ignored"),
        };
        self.counters.add_error(count, cause);
        if self.identity.is_empty() {
            // A program can make any number of namespaces, so once for each would be no limit.
            let throttle = &self.store.complaints[complaint as usize];
            if let Some(suppressed) = self.store.settings.clock.may_log(throttle) {
                tracing::warn!(target: "cachekit", namespace = self.namespace, suppressed, "{consequence}: {cause}");
            }
        } else if !self.complained[complaint as usize].swap(true, Relaxed) {
            tracing::warn!(target: "cachekit", function = self.identity, "{consequence}: {cause}");
        }
    }

    pub(crate) async fn clear(&self) -> Result<(), Error> {
        let targets = vec![Target::stamp(self.own_stamp().clone())];
        reported(self.clearing(), self.store.invalidate(targets, self.policy.everywhere)).await
    }
}
