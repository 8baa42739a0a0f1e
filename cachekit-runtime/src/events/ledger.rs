//! The entries that this process knows of, while somebody listens. It tells an update from an insert,
//! and has one line for an entry however many tiers hold it, so that it expires once.

use std::collections::{BTreeMap, HashMap};

use super::event::Subject;
use crate::{clock::Moment, names::Name, ticket::Ticket};

/// What a line needs besides its text and ticket.
const LINE_BYTES: usize = 320;
const LEAST_ROOM: usize = 1 << 20;

/// The end of an entry's life, and a number that makes it unique.
pub(super) type Place = (Moment, u64);

pub(super) struct Line {
    pub(super) name: Name,
    pub(super) subject: Subject,
    /// Ends with any invalidation, so the ledger need not hear of those.
    pub(super) ticket: Ticket,
}

impl Line {
    fn weight(&self) -> usize {
        let Subject { namespace, function, key } = &self.subject;
        let text: usize = [namespace, function, key].into_iter().flatten().map(|it| it.len()).sum();
        LINE_BYTES + self.ticket.bytes() + self.name.len() + text
    }
}

pub(super) struct Ledger {
    pub(super) lines: BTreeMap<Place, Line>,
    pub(super) places: HashMap<Name, Place>,
    added: u64,
    pub(super) bytes: usize,
    pub(super) room: usize,
}

impl Ledger {
    pub(super) fn new(memory: usize) -> Self {
        let room = LEAST_ROOM.max(memory / 2);
        Self { lines: BTreeMap::new(), places: HashMap::new(), added: 0, bytes: 0, room }
    }

    pub(super) fn clear(&mut self) {
        (self.lines, self.places, self.bytes) = Default::default();
    }

    pub(super) fn add(&mut self, line: Line, end: Moment) {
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

    pub(super) fn remove(&mut self, place: Place) -> Option<Line> {
        let line = self.lines.remove(&place)?;
        self.places.remove(&line.name);
        self.bytes -= line.weight();
        Some(line)
    }
}
