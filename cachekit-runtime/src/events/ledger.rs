//! The entries that this process knows of, while somebody listens. It tells an update from an insert,
//! and has one line for an entry however many tiers hold it, so that it expires once.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Excluded, Unbounded},
};

use super::{
    event::{Kind, Subject},
    hub::{Hub, TRACKED},
};
use crate::{
    clock::Moment,
    local::housekeeper::{self, BATCH, Pace, Sweep},
    names::Name,
    ticket::{TICKET_BYTES, Ticket},
};

/// What a line needs besides its text and ticket.
const LINE_BYTES: usize = 320;
const LEAST_ROOM: usize = 1 << 20;

/// The end of an entry's life, and a number that makes it unique.
type Place = (Moment, u64);

struct Line {
    name: Name,
    subject: Subject,
    /// Ends with any invalidation, so the ledger need not hear of those.
    ticket: Ticket,
}

impl Line {
    fn weight(&self) -> usize {
        let Subject { namespace, function, key } = &self.subject;
        let text: usize = [namespace, function, key].into_iter().flatten().map(|it| it.len()).sum();
        LINE_BYTES + TICKET_BYTES + self.name.len() + text
    }
}

pub(super) struct Ledger {
    lines: BTreeMap<Place, Line>,
    places: HashMap<Name, Place>,
    added: u64,
    bytes: usize,
    room: usize,
}

impl Ledger {
    pub(super) fn new(memory: usize) -> Self {
        let room = LEAST_ROOM.max(memory / 2);
        Self { lines: BTreeMap::new(), places: HashMap::new(), added: 0, bytes: 0, room }
    }

    pub(super) fn clear(&mut self) {
        (self.lines, self.places, self.bytes) = Default::default();
    }

    fn add(&mut self, line: Line, end: Moment) {
        self.forget(&line.name);
        self.added += 1;
        self.bytes += line.weight();
        self.places.insert(line.name.clone(), (end, self.added));
        self.lines.insert((end, self.added), line);
        while self.bytes > self.room
            && let Some((&last, _)) = self.lines.last_key_value()
        {
            self.remove(last);
        }
    }

    pub(super) fn forget(&mut self, name: &str) {
        if let Some(&place) = self.places.get(name) {
            self.remove(place);
        }
    }

    fn remove(&mut self, place: Place) -> Option<Line> {
        let line = self.lines.remove(&place)?;
        self.places.remove(&line.name);
        self.bytes -= line.weight();
        Some(line)
    }
}

impl Hub {
    /// Whether `name` has a live entry. One whose time is up is reported first.
    pub(super) fn knows(&self, name: &str) -> bool {
        let mut ledger = self.ledger.lock();
        let place = ledger.places.get(name).copied();
        place.is_some_and(|place| self.review(&mut ledger, place, self.clock.now()))
    }

    /// Remembers that `name` has an entry until `end`.
    pub(super) fn note(&self, name: &Name, subject: Subject, ticket: Ticket, end: Moment) {
        if self.wants(TRACKED) && ticket.is_live() {
            self.ledger.lock().add(Line { name: name.clone(), subject, ticket }, end);
            housekeeper::start();
        }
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
