//! The flight and ticket logic, under a thousand seeded thread schedules.

#[allow(dead_code, reason = "the engine uses the rest")]
#[path = "../src/flight.rs"]
mod flight;
#[allow(dead_code, reason = "the engine uses the rest")]
#[path = "../src/ticket.rs"]
mod ticket;

/// shuttle's primitives, under the names that those two files use.
mod sync {
    pub(crate) use shuttle::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

    #[derive(Default)]
    pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(shuttle::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> shuttle::sync::MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub(crate) fn thread_number() -> usize {
        usize::from(shuttle::thread::current().id()) + 1
    }
}

use std::sync::{Arc, atomic::Ordering::SeqCst};

use flight::{End, Flights, Role};
use shuttle::{
    Runner,
    future::block_on,
    scheduler::{PctScheduler, RandomScheduler},
    thread,
};
use sync::{AtomicU64, Mutex};
use ticket::{Now, Pass, Standing, Ticket, Tickets};

/// One key of one function, wired as the engine wires it.
struct Cache {
    tickets: Tickets,
    flights: Flights<u64>,
    copy: Mutex<Option<Arc<(u64, Ticket, Pass)>>>,
    source: AtomicU64,
    runs: AtomicU64,
}

impl Cache {
    fn new() -> Arc<Self> {
        let (source, runs) = (AtomicU64::new(0), AtomicU64::new(0));
        Arc::new(Self {
            tickets: Tickets::new(),
            flights: Flights::new(),
            copy: Mutex::new(None),
            source,
            runs,
        })
    }

    fn ticket(&self) -> Ticket {
        let parents = ["function", "tag"].map(|name| self.tickets.take(name, &[]));
        self.tickets.take("key", &parents)
    }

    fn recall(&self) -> Option<u64> {
        let now = || Now { second: 7, epoch: self.tickets.epoch() };
        let (began, copy) = (now(), self.copy.lock().clone()?);
        let (value, ticket, pass) = &*copy;
        if !pass.holds(began) {
            let now = now();
            ticket.is_live().then(|| pass.grant(now, u64::MAX))?;
        }
        Some(*value)
    }

    /// `None` if the caller led, and was `cancelled`.
    fn call(&self, cancelled: bool) -> Option<u64> {
        loop {
            if let Some(value) = self.recall() {
                return Some(value);
            }
            match self.flights.join(&"key".into(), || self.ticket()) {
                Role::Leader(_) if cancelled => return None,
                Role::Leader(lead) => {
                    let value = self.recall().unwrap_or_else(|| {
                        self.runs.fetch_add(1, SeqCst);
                        let value = lead.inside(|| self.source.load(SeqCst));
                        // Stored with no check at all: the ticket alone must keep it from being read.
                        let _older = self.copy.lock().replace(Arc::new((
                            value,
                            lead.ticket().clone(),
                            Pass::new(),
                        )));
                        value
                    });
                    lead.finish(|| End::Value(value));
                    return Some(value);
                }
                Role::Waiter(waiter) => loop {
                    let (news, more) = waiter.news();
                    match news.end {
                        Some(End::Value(value)) => return Some(value),
                        Some(_) => break,
                        None => block_on(more),
                    }
                },
                Role::Reentered => panic!("no body here calls itself"),
            }
        }
    }

    fn assert_no_leak(&self) {
        let copy = self.copy.lock().take();
        drop(copy);
        assert_eq!((self.flights.len(), self.tickets.len()), (0, 0));
    }
}

fn explore(threads: &'static [fn(&Cache)], afterwards: fn(&Cache)) {
    let test = move || {
        let cache = Cache::new();
        let spawn = |&work: &fn(&Cache)| {
            let cache = cache.clone();
            thread::spawn(move || work(&cache))
        };
        threads
            .iter()
            .map(spawn)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        afterwards(&cache);
        cache.assert_no_leak();
    };
    let config = || {
        let mut config = shuttle::Config::new();
        (config.stack_size, config.silence_warnings) = (1 << 18, true);
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, 500), config()).run(test);
    Runner::new(PctScheduler::new_from_seed(2, 3, 500), config()).run(test);
}

fn call(cache: &Cache) {
    assert!(cache.call(false).is_some());
}

/// Writes the source, invalidates `name`, and must not see an older version after that.
fn write_and_read(cache: &Cache, name: &str) {
    let version = cache.source.fetch_add(1, SeqCst) + 1;
    cache.tickets.revoke(name, Standing::Revoked);
    assert!(cache.call(false) >= Some(version));
}

#[test]
fn callers_share_one_run() {
    explore(&[call, call, call], |cache| assert_eq!(cache.runs.load(SeqCst), 1));
}

#[test]
fn a_cancelled_leader_strands_nobody() {
    let cancelled = |cache: &Cache| assert!(cache.call(true) <= Some(0));
    explore(Vec::leak(vec![cancelled, call, cancelled, call]), |cache| {
        assert_eq!(cache.runs.load(SeqCst), 1)
    });
}

#[test]
fn an_invalidation_wins() {
    let by_key = |cache: &Cache| write_and_read(cache, "key");
    let by_tag = |cache: &Cache| write_and_read(cache, "tag");
    let by_clear = |cache: &Cache| write_and_read(cache, "function");
    let converged = |cache: &Cache| assert_eq!(cache.call(false), Some(3));
    explore(Vec::leak(vec![call, by_key, by_tag, by_clear]), converged);
    explore(Vec::leak(vec![call, by_key, by_key, by_key]), converged);
}
