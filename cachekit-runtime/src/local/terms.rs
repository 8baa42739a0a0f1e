//! What decides whether an entry may still be served: its ticket, its lifetime and its idle time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::interned::Pins;
use crate::{clock::Moment, life::Life, ticket::Ticket};

/// Most entries need two words. The rest pay for a box.
pub(crate) enum Terms {
    Plain { ticket: Ticket, end: Moment },
    Full(Box<Full>),
}

pub(crate) struct Full {
    ticket: Ticket,
    life: Life,
    /// When the entry goes unless it is read first.
    idle_at: AtomicU64,
    pins: Pins,
}

impl Terms {
    /// What a box takes.
    pub(super) const BOX_BYTES: usize = size_of::<Full>() + 16;

    #[inline]
    pub(super) fn new(ticket: Ticket, life: Life, idle_at: Moment, pins: Pins) -> Self {
        if life.refresh_at == life.keep_until && idle_at == Moment::NEVER && pins.is_empty() {
            return Self::Plain { ticket, end: life.keep_until };
        }
        let idle_at = AtomicU64::new(idle_at.to_bits());
        Self::Full(Box::new(Full { ticket, life, idle_at, pins }))
    }

    #[inline]
    pub(crate) fn ticket(&self) -> &Ticket {
        match self {
            Self::Plain { ticket, .. } => ticket,
            Self::Full(full) => &full.ticket,
        }
    }

    #[inline]
    pub(crate) fn life(&self) -> Life {
        match *self {
            Self::Plain { end, .. } => Life::until(end),
            Self::Full(ref full) => full.life,
        }
    }

    pub(super) fn idle_at(&self) -> Moment {
        match self {
            Self::Plain { .. } => Moment::NEVER,
            Self::Full(full) => Moment::from_bits(full.idle_at.load(Relaxed)),
        }
    }

    pub(super) fn put_off_idling(&self, until: Moment) {
        if let Self::Full(full) = self {
            full.idle_at.fetch_max(until.to_bits(), Relaxed);
        }
    }

    /// When it expires or goes idle. `None` once it has been invalidated.
    pub(super) fn end(&self, epoch: u64) -> Option<Moment> {
        self.ticket().is_live_in(epoch).then(|| self.life().keep_until.min(self.idle_at()))
    }

    /// Whether dropping it can run the user's code.
    #[inline]
    pub(super) fn has_pins(&self) -> bool {
        matches!(self, Self::Full(full) if !full.pins.is_empty())
    }
}
