//! Keeps the ledger up to date, and reports the entries whose time has run out.

use std::ops::Bound::{Excluded, Unbounded};

use super::{
    event::{Kind, Subject},
    hub::{Hub, TRACKED},
    ledger::{Ledger, Line, Place},
};
use crate::{
    clock::Moment,
    local::housekeeper::{self, BATCH, Pace, Sweep},
    names::Name,
    ticket::Ticket,
};

impl Hub {
    /// Whether `name` has a live entry. One whose time is up is reported first.
    pub(crate) fn knows(&self, name: &str) -> bool {
        let mut ledger = self.ledger.lock();
        let place = ledger.places.get(name).copied();
        place.is_some_and(|place| self.review(&mut ledger, place, self.clock.now()))
    }

    /// Remembers that `name` has an entry until `end`.
    pub(crate) fn note(&self, name: &Name, subject: Subject, ticket: Ticket, end: Moment) {
        if self.wants(TRACKED) && ticket.is_live() {
            self.ledger.lock().add(Line { name: name.clone(), subject, ticket }, end);
            housekeeper::start();
        }
    }

    pub(crate) fn forget(&self, name: &str) {
        self.ledger.lock().forget(name);
    }

    /// Removes the line at `place` if its entry is over, and says whether it stays.
    fn review(&self, ledger: &mut Ledger, place: Place, now: Moment) -> bool {
        let is_valid = ledger.lines.get(&place).is_some_and(|line| line.ticket.is_live());
        if is_valid && now < place.0 {
            return true;
        }
        // Under the lock, so that it comes ahead of the insert that follows it.
        if let Some(line) = ledger.remove(place).filter(|_| is_valid) {
            self.emit(Kind::Expired, line.subject, |_| {});
        }
        false
    }
}

impl Sweep for Hub {
    fn sweep(&self, pace: &mut Pace) {
        let (now, mut after) = (self.clock.now(), Unbounded);
        // Invalidated lines are only worth looking for when their room may be needed.
        let (is_crowded, batches) = {
            let ledger = self.ledger.lock();
            (ledger.bytes > ledger.room / 4 * 3, ledger.lines.len().div_ceil(BATCH))
        };
        for _ in 0..batches {
            let mut ledger = self.ledger.lock();
            let places = ledger.lines.range((after, Unbounded)).map(|(&place, _)| place);
            let places: Vec<Place> =
                places.take(BATCH).take_while(|&(end, _)| is_crowded || end <= now).collect();
            let Some(&last) = places.last() else { return };
            for place in places {
                self.review(&mut ledger, place, now);
            }
            after = Excluded(last);
            drop(ledger);
            pace.breathe();
        }
    }
}
