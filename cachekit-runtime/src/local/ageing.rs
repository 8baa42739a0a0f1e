//! When the copies in one table die, and so when it is worth sweeping.

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use super::housekeeper;
use crate::{
    clock::{Clock, Moment, coarse_second},
    life::Life,
    settings::Settings,
    ticket::{Now, Pass, Ticket, Tickets},
};

/// When a copy goes unless it is read first.
pub(super) struct IdleAt(AtomicU64);

impl IdleAt {
    pub(super) fn get(&self) -> Moment {
        Moment::from_bits(self.0.load(Relaxed))
    }
}

/// The three ways for a copy to die.
pub(super) struct Fate<'a> {
    pub(super) life: &'a Life,
    pub(super) idle_at: Moment,
    pub(super) ticket: &'a Ticket,
}

impl Fate<'_> {
    /// `None` once it has been invalidated.
    pub(super) fn end(&self) -> Option<Moment> {
        self.ticket.is_live().then(|| self.life.keep_until.min(self.idle_at))
    }

    pub(super) fn is_alive(&self, now: Moment) -> bool {
        self.end().is_some_and(|end| now < end)
    }
}

pub(crate) struct Ageing {
    pub(super) clock: Clock,
    time_to_idle: Option<Duration>,
    tickets: Arc<Tickets>,
    /// No copy expires or goes idle before this.
    first_end: AtomicU64,
    /// The epoch when the last sweep began. Zero, which no epoch is, asks for another.
    swept_epoch: AtomicU64,
}

impl Ageing {
    pub(crate) fn new(settings: &Settings, tickets: &Arc<Tickets>) -> Self {
        Self {
            clock: settings.clock.clone(),
            time_to_idle: settings.retention.time_to_idle,
            tickets: tickets.clone(),
            first_end: AtomicU64::new(Moment::NEVER.to_bits()),
            swept_epoch: AtomicU64::new(tickets.epoch()),
        }
    }

    pub(super) fn can_idle(&self) -> bool {
        self.time_to_idle.is_some()
    }

    /// For a copy that is stored now.
    pub(super) fn idle_at(&self) -> IdleAt {
        let at = self.time_to_idle.map_or(Moment::NEVER, |idle| self.clock.now() + idle);
        IdleAt(AtomicU64::new(at.to_bits()))
    }

    #[inline(always)]
    pub(super) fn now(&self) -> Now {
        let second = coarse_second();
        Now { second, epoch: self.tickets.epoch() }
    }

    /// Whether a copy whose `pass` does not hold is live and fresh after all. That counts as a read.
    pub(super) fn renew(
        &self,
        pass: &Pass,
        life: &Life,
        ticket: &Ticket,
        idle_at: &IdleAt,
    ) -> bool {
        let (now, refresh_at) = (self.now(), life.refresh_at);
        let fresh = ticket.is_live() && self.clock.is_before(refresh_at) && self.touch(idle_at);
        if fresh {
            // With a time to idle, every read has to be timed.
            pass.grant(now, if self.can_idle() { 0 } else { self.clock.safe_second(refresh_at) });
        }
        fresh
    }

    /// Counts a read. `false` if it comes too late.
    pub(super) fn touch(&self, idle_at: &IdleAt) -> bool {
        let Some(idle) = self.time_to_idle else { return true };
        let now = self.clock.now();
        let in_time = now < idle_at.get();
        if in_time {
            idle_at.0.fetch_max((now + idle).to_bits(), Relaxed);
        }
        in_time
    }

    pub(super) fn is_dead(&self, fate: &Fate<'_>) -> bool {
        fate.end().is_none_or(|end| !self.clock.is_before(end))
    }

    /// Called once the copy is in its table, so that a sweep sees either the copy or this.
    pub(super) fn stored(&self, fate: &Fate<'_>) {
        match fate.end() {
            None => self.swept_epoch.store(0, SeqCst),
            Some(Moment::NEVER) => {}
            Some(end) => {
                self.expect(end);
                housekeeper::start();
            }
        }
    }

    fn expect(&self, end: Moment) {
        if end.to_bits() < self.first_end.load(SeqCst) {
            self.first_end.fetch_min(end.to_bits(), SeqCst);
        }
    }

    /// A test for dead copies, if any can have died since the last sweep. It must be put to every
    /// copy in the table, because the survivors set the time of the next sweep.
    pub(super) fn begin_sweep(&self) -> Option<impl Fn(Fate<'_>) -> bool> {
        let (now, epoch) = (self.clock.now(), self.tickets.epoch());
        if self.swept_epoch.swap(epoch, SeqCst) == epoch
            && now.to_bits() < self.first_end.load(SeqCst)
        {
            return None;
        }
        self.first_end.store(Moment::NEVER.to_bits(), SeqCst);
        Some(move |fate: Fate<'_>| {
            fate.end().filter(|&end| now < end).inspect(|&end| self.expect(end)).is_none()
        })
    }
}
