//! When the entries of one table die, and so when it is worth sweeping.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use super::{housekeeper, terms::Terms};
use crate::{
    clock::{Clock, Moment, coarse_second},
    sync::AtomicU64,
    ticket::{Now, Pass, Tickets},
};

pub(crate) struct Ageing {
    clock: Clock,
    time_to_idle: Option<Duration>,
    tickets: Arc<Tickets>,
    /// No entry expires or goes idle before this.
    first_end: AtomicU64,
    /// The epoch when the last sweep began. Zero, which no epoch is, asks for another.
    swept_epoch: AtomicU64,
}

impl Ageing {
    pub(crate) fn new(clock: Clock, time_to_idle: Option<Duration>, tickets: Arc<Tickets>) -> Self {
        Self {
            clock,
            time_to_idle,
            first_end: AtomicU64::new(Moment::NEVER.to_bits()),
            swept_epoch: AtomicU64::new(tickets.epoch()),
            tickets,
        }
    }

    /// For an entry that is stored now.
    #[inline]
    pub(super) fn idle_at(&self) -> Moment {
        self.time_to_idle.map_or(Moment::NEVER, |idle| self.clock.now() + idle)
    }

    #[inline(always)]
    pub(super) fn now(&self, tick: u64) -> Now {
        let second = coarse_second();
        Now { second, epoch: self.epoch(), tick }
    }

    #[inline(always)]
    pub(super) fn epoch(&self) -> u64 {
        self.tickets.epoch()
    }

    /// Whether an entry whose `pass` does not hold is live and fresh after all. That puts off idling.
    #[inline]
    pub(super) fn renew(&self, pass: &Pass, terms: &Terms, now: Now) -> bool {
        if !terms.ticket().is_live_in(now.epoch) {
            return false;
        }
        let refresh_at = terms.life().refresh_at;
        let until = self.clock.safe_second(refresh_at);
        // With a time to idle, every read has to be timed.
        if now.second < until && self.time_to_idle.is_none() {
            pass.grant(now, until);
            return true;
        }
        self.clock.now() < refresh_at && self.touch(terms)
    }

    /// Whether a call could return it and do nothing else.
    pub(super) fn is_servable(&self, terms: &Terms) -> bool {
        self.clock.is_before(terms.life().refresh_at) && !self.is_dead(terms)
    }

    /// Puts off idling. `false` if it comes too late.
    pub(super) fn touch(&self, terms: &Terms) -> bool {
        let Some(idle) = self.time_to_idle else { return true };
        let now = self.clock.now();
        let in_time = now < terms.idle_at();
        if in_time {
            terms.put_off_idling(now + idle);
        }
        in_time
    }

    pub(super) fn is_dead(&self, terms: &Terms) -> bool {
        terms.end(self.epoch()).is_none_or(|end| !self.clock.is_before(end))
    }

    /// Called once an entry that ends at `end` is in its table, so that a sweep sees either the entry
    /// or this. Its ticket was live in `epoch`.
    #[inline]
    pub(super) fn stored(&self, end: Moment, epoch: u64) {
        if self.tickets.epoch() != epoch {
            self.swept_epoch.store(0, SeqCst);
        }
        if end != Moment::NEVER {
            self.expect(end);
            housekeeper::start();
        }
    }

    #[inline]
    fn expect(&self, end: Moment) {
        if end.to_bits() < self.first_end.load(SeqCst) {
            self.first_end.fetch_min(end.to_bits(), SeqCst);
        }
    }

    /// A test for dead entries, if any can have died since the last sweep. It must be put to every
    /// entry in the table, because the survivors set the time of the next sweep.
    pub(super) fn begin_sweep(&self) -> Option<impl Fn(&Terms) -> bool> {
        let (now, epoch) = (self.clock.now(), self.tickets.epoch());
        if self.swept_epoch.swap(epoch, SeqCst) == epoch
            && now.to_bits() < self.first_end.load(SeqCst)
        {
            return None;
        }
        self.first_end.store(Moment::NEVER.to_bits(), SeqCst);
        Some(move |terms: &Terms| {
            terms.end(epoch).filter(|&end| now < end).inspect(|&end| self.expect(end)).is_none()
        })
    }
}
