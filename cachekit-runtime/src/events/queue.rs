//! The events that wait for one listener. Adding one never waits for room.

use std::collections::VecDeque;

use event_listener::Event as Signal;
use parking_lot::Mutex;

use super::{event::Event, route::Route};

const BATCH_EVENTS: usize = 256;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct State {
    events: VecDeque<Event>,
    bytes: usize,
    /// How many have left from the front, delivered or not.
    pub(super) removed: u64,
    pub(super) delivered: u64,
    pub(super) dropped: u64,
    /// Set once the cache is gone.
    pub(super) closed: bool,
}

impl State {
    pub(super) fn len(&self) -> usize {
        self.events.len()
    }

    /// The oldest events. They stay, and count against the limits, until they are removed.
    pub(super) fn batch(&self) -> Vec<Event> {
        let mut bytes = 0;
        let fits = |event: &&Event| {
            let had_room = bytes < BATCH_BYTES;
            bytes += event.weight();
            had_room
        };
        self.events.iter().take(BATCH_EVENTS).take_while(fits).cloned().collect()
    }

    /// Takes the oldest event, and counts it as `delivered` or else as dropped.
    pub(super) fn remove(&mut self, delivered: bool) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.bytes -= event.weight();
        self.removed += 1;
        *(if delivered { &mut self.delivered } else { &mut self.dropped }) += 1;
        Some(event)
    }
}

pub(super) struct Queue {
    pub(super) route: Route,
    pub(super) state: Mutex<State>,
    /// Signalled when it stops being empty, and when it is closed.
    pub(super) filled: Signal,
}

impl Queue {
    pub(super) fn new(route: Route) -> Self {
        Self { route, state: Mutex::default(), filled: Signal::new() }
    }

    pub(super) fn offer(&self, event: &Event) {
        let Some(event) = self.route.admit(event) else { return };
        let (weight, mut state) = (event.weight(), self.state.lock());
        if state.len() >= self.route.queue_limit || state.bytes + weight > self.route.queue_size {
            state.dropped += 1;
            return;
        }
        state.bytes += weight;
        state.events.push_back(event);
        let was_empty = state.len() == 1;
        drop(state);
        if was_empty {
            self.filled.notify(usize::MAX);
        }
    }

    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify(usize::MAX);
    }
}
