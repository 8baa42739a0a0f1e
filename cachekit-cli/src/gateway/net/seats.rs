//! How many connections a port keeps. Strangers, who have yet to authenticate, have seats of their own,
//! so they can crowd out no member. When those are full the oldest goes, so they block no newcomer either.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until, timeout_at},
};
use tokio_util::sync::CancellationToken;

use crate::gateway::{
    limits::{Limits, STRANGER_TIME},
    refusal::{Cause, Refusal, Result},
};

/// How long a stranger keeps its seat in any case.
const FAIR_CHANCE: Duration = Duration::from_millis(500);

pub struct Seats {
    members: Arc<Semaphore>,
    most_members: u32,
    /// By number, which is the order of their arrival.
    strangers: Mutex<BTreeMap<u64, (Instant, CancellationToken)>>,
    most_strangers: usize,
    freed: Notify,
}

pub struct Seat {
    seats: Arc<Seats>,
    number: u64,
    taken: Instant,
    eviction: CancellationToken,
    membership: OnceLock<OwnedSemaphorePermit>,
}

impl Seats {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            members: Arc::new(Semaphore::new(limits.max_connections as usize)),
            most_members: limits.max_connections,
            strangers: Mutex::default(),
            most_strangers: limits.strangers(),
            freed: Notify::new(),
        })
    }

    /// For one caller at a time, with a `number` above all earlier ones.
    pub async fn take(self: &Arc<Self>, number: u64) -> Seat {
        while let Some(chance_ends) = self.make_room() {
            let _either_way = timeout_at(chance_ends, self.freed.notified()).await;
        }
        let (taken, eviction) = (Instant::now(), CancellationToken::new());
        self.strangers.lock().insert(number, (taken, eviction.clone()));
        Seat { seats: self.clone(), number, taken, eviction, membership: OnceLock::new() }
    }

    /// When to try again, if there is none yet.
    fn make_room(&self) -> Option<Instant> {
        let mut strangers = self.strangers.lock();
        let is_full = strangers.len() >= self.most_strangers;
        let oldest = strangers.first_entry().filter(|_| is_full)?;
        let chance_ends = oldest.get().0 + FAIR_CHANCE;
        if Instant::now() < chance_ends {
            return Some(chance_ends);
        }
        oldest.remove().1.cancel();
        None
    }
}

impl Seat {
    pub fn is_member(&self) -> bool {
        self.membership.get().is_some()
    }

    /// Its client has authenticated.
    pub fn promote(&self) -> Result {
        if !self.is_member() {
            let membership = self.seats.members.clone().try_acquire_owned().map_err(|_| {
                let most = self.seats.most_members;
                Cause::Unavailable
                    .because(format_args!("max number of clients reached, which is {most}"))
            })?;
            self.membership.get_or_init(|| membership);
            self.vacate();
        }
        Ok(())
    }

    /// Ready when a stranger has to go, and never for a member.
    pub async fn lost(&self) -> Refusal {
        let refusal = tokio::select! {
            () = self.eviction.cancelled() => Cause::Unavailable.because("too many connections have yet to authenticate"),
            () = sleep_until(self.taken + STRANGER_TIME) => Cause::TooSlow.because("a connection has 10 s to authenticate"),
        };
        if self.is_member() { std::future::pending().await } else { refusal }
    }

    fn vacate(&self) {
        if self.seats.strangers.lock().remove(&self.number).is_some() {
            self.seats.freed.notify_one();
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.vacate();
    }
}
