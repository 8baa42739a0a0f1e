//! One cache's listeners, and how an event reaches them.

use std::{
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use cachekit_backends::{Error, Token};
use parking_lot::{Mutex, RwLock};

use super::{
    delivery::{Delivery, Planned, SinkHealth},
    event::{Event, Fault, Kind, Subject},
    ledger::Ledger,
    queue::Queue,
    route::{Route, WRITES},
};
use crate::{
    clock::Clock,
    join::join_all,
    local::housekeeper::{self, Sweep},
    settings::Settings,
    stats::breaker::BreakerState,
};

/// The kinds that depend on the ledger.
pub(crate) const TRACKED: u16 = WRITES | Kind::Expired.bit();

pub(crate) struct Hub {
    /// The kinds that anybody listens for.
    wanted: AtomicU16,
    /// The largest payload that anybody takes. Zero if nobody takes any.
    pub(crate) payloads: AtomicUsize,
    queues: RwLock<Vec<Arc<Queue>>>,
    deliveries: Mutex<Vec<Arc<Delivery>>>,
    /// The drops of receivers that are gone.
    dropped: AtomicU64,
    sequence: AtomicU64,
    node: Arc<str>,
    drain: Duration,
    /// Whether the cache has a master key.
    pub(super) discreet: bool,
    /// Whether it has a source of truth.
    pub(crate) sourced: AtomicBool,
    pub(crate) clock: Clock,
    pub(super) ledger: Mutex<Ledger>,
}

impl Hub {
    pub(crate) fn new(settings: &Settings) -> Arc<Self> {
        let node = settings.events.node.clone().unwrap_or_else(|| Token::random().to_string());
        let hub = Arc::new(Self {
            wanted: AtomicU16::new(0),
            payloads: AtomicUsize::new(0),
            queues: RwLock::default(),
            deliveries: Mutex::default(),
            dropped: AtomicU64::new(0),
            sequence: AtomicU64::new(1),
            node: node.into(),
            drain: settings.events.drain,
            discreet: !settings.master_keys.is_empty(),
            sourced: AtomicBool::new(false),
            clock: settings.clock.clone(),
            ledger: Mutex::new(Ledger::new(settings.memory)),
        });
        housekeeper::enrol(Arc::downgrade(&hub) as Weak<dyn Sweep>);
        hub
    }

    /// Opens the sinks, and starts to watch the breakers.
    pub(crate) fn start<'a>(
        self: &Arc<Self>,
        sinks: Vec<Planned>,
        breakers: impl Iterator<Item = &'a BreakerWatch>,
        has_source: bool,
    ) -> Result<(), Error> {
        self.sourced.store(has_source, Relaxed);
        for Planned { name, mut sink, route } in sinks {
            let blame = |cause: Error| cause.context(format!("sink: {name:?}"));
            sink.open().map_err(blame)?;
            let delivery =
                Delivery::start(name.clone(), sink, self.listen(route)).map_err(blame)?;
            self.deliveries.lock().push(delivery);
        }
        for (watch, tier) in breakers.zip(1..) {
            watch.0.get_or_init(|| (Arc::downgrade(self), tier));
        }
        Ok(())
    }

    /// All that a cache with no listener pays.
    #[inline]
    pub(crate) fn wants(&self, kinds: u16) -> bool {
        self.wanted.load(Relaxed) & kinds != 0
    }

    pub(super) fn listen(&self, route: Route) -> Arc<Queue> {
        let queue = Arc::new(Queue::new(route));
        self.rearrange(|queues| queues.push(queue.clone()));
        queue
    }

    pub(super) fn unlisten(&self, queue: &Arc<Queue>) {
        self.rearrange(|queues| {
            queues.retain(|other| !Arc::ptr_eq(other, queue));
            self.dropped.fetch_add(queue.state.lock().dropped, Relaxed);
        });
        let mut ledger = self.ledger.lock();
        // It would no longer be kept up to date.
        if !self.wants(TRACKED) {
            ledger.clear();
        }
    }

    fn rearrange(&self, change: impl FnOnce(&mut Vec<Arc<Queue>>)) {
        let mut queues = self.queues.write();
        change(&mut queues);
        let routes = || queues.iter().map(|queue| &queue.route);
        self.payloads
            .store(routes().filter_map(|route| route.payloads).max().unwrap_or(0), Relaxed);
        self.wanted.store(routes().fold(0, |kinds, route| kinds | route.kinds), Relaxed);
    }

    /// Offers an event to every listener, once `detail` has filled in what its kind has.
    pub(crate) fn emit(&self, kind: Kind, subject: Subject, detail: impl FnOnce(&mut Event)) {
        if !self.wants(kind.bit()) {
            return;
        }
        let mut event = Event {
            kind,
            time: SystemTime::now(),
            node: self.node.clone(),
            sequence: self.sequence.fetch_add(1, Relaxed),
            namespace: subject.namespace,
            function: subject.function,
            key: subject.key,
            scope: None,
            tag: None,
            fault: None,
            breaker: None,
            tier: None,
            payload: None,
        };
        detail(&mut event);
        self.queues.read().iter().for_each(|queue| queue.offer(&event));
    }

    pub(crate) fn fault_of(&self, subject: impl FnOnce() -> Subject, cause: &Error) {
        if self.wants(Kind::Fault.bit()) {
            let message = (!self.discreet).then(|| cause.to_string().into());
            let fault = Fault { kind: cause.kind(), message };
            self.emit(Kind::Fault, subject(), |event| event.fault = Some(fault));
        }
    }

    /// Reports a fault that belongs to no one key.
    pub(crate) fn fault(&self, cause: &Error) {
        self.fault_of(Subject::default, cause);
    }

    /// Gives the sinks a bounded time to take what is queued for them.
    pub(crate) async fn drain(&self) {
        let (deliveries, deadline) = (self.deliveries.lock().clone(), Instant::now() + self.drain);
        join_all(deliveries.iter().map(|delivery| delivery.drain(deadline))).await;
    }

    pub(crate) fn sinks(&self) -> Vec<SinkHealth> {
        self.deliveries.lock().iter().map(|delivery| delivery.health()).collect()
    }

    /// The events that a sink or a receiver never got.
    pub(crate) fn dropped(&self) -> u64 {
        let queues = self.queues.read();
        let dropped: u64 = queues.iter().map(|queue| queue.state.lock().dropped).sum();
        dropped + self.dropped.load(Relaxed)
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        self.queues.get_mut().iter().for_each(|queue| queue.close());
    }
}

/// Where a tier's breaker reports to, and the tier's number.
#[derive(Default)]
pub(crate) struct BreakerWatch(OnceLock<(Weak<Hub>, usize)>);

impl BreakerWatch {
    pub(crate) fn changed(&self, state: BreakerState) {
        if let Some((hub, tier)) = self.0.get()
            && let Some(hub) = hub.upgrade()
        {
            hub.emit(Kind::Breaker, Subject::default(), |event| {
                (event.breaker, event.tier) = (Some(state), Some(*tier));
            });
        }
    }
}
