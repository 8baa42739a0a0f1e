//! Deciding whether a lone caller looks for its reply, or sleeps until it is woken.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

/// The longest look: about the processor time of the thread switches that it saves.
pub(super) const LONGEST_LOOK: Duration = Duration::from_micros(50);
/// A look that took this long gave its core to other work, where a sleeper would have been woken.
pub(super) const LOST_THE_CORE: Duration = Duration::from_micros(200);
/// The most callers that go without looking after a look in vain.
const LONGEST_REST: u32 = 1024;
/// One look in this many is polite.
const POLITE_EVERY: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Look {
    AtOnce,
    /// Yields to the executor first. Callers that share a thread show up only then: otherwise each
    /// would find itself alone, and their round trips would follow one another. It is not the rule
    /// because a yield wakes another of tokio's workers.
    Polite,
}

/// Each look in vain doubles the rest that follows, and each good one takes a quarter off it. So
/// looking goes on only while most looks succeed.
///
/// A lost update only moves the next look, so none needs to be atomic.
#[derive(Default)]
pub(super) struct Lookout {
    rest: AtomicU32,
    rest_left: AtomicU32,
    /// Since the last one in vain.
    looks: AtomicU32,
}

impl Lookout {
    /// What the next lone caller does.
    pub fn next(&self) -> Option<Look> {
        if let Some(left) = self.rest_left.load(Relaxed).checked_sub(1) {
            self.rest_left.store(left, Relaxed);
            return None;
        }
        let is_polite = self.looks.fetch_add(1, Relaxed).is_multiple_of(POLITE_EVERY);
        Some(if is_polite { Look::Polite } else { Look::AtOnce })
    }

    pub fn succeeded(&self) {
        self.rest.store(self.rest.load(Relaxed) * 3 / 4, Relaxed);
    }

    /// The reply was late, or the caller was not alone.
    pub fn failed(&self) {
        let rest = (self.rest.load(Relaxed) * 2 + 2).min(LONGEST_REST);
        self.rest.store(rest, Relaxed);
        self.rest_left.store(rest, Relaxed);
        self.looks.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 100,000 callers look, if `found` tells the outcome of each look by its number.
    fn looks(lookout: &Lookout, found: impl Fn(u32) -> bool) -> u32 {
        (0..100_000).filter(|_| lookout.next().is_some()).fold(0, |looks, _| {
            if found(looks) {
                lookout.succeeded()
            } else {
                lookout.failed()
            }
            looks + 1
        })
    }

    #[test]
    fn looks_only_while_that_mostly_pays() {
        let lookout = Lookout::default();
        assert_eq!(looks(&lookout, |_| true), 100_000);
        assert!(looks(&lookout, |look| look % 100 != 0) > 97_000);
        assert!(looks(&lookout, |look| look % 2 != 0) < 250);
        assert!(looks(&lookout, |_| false) < 100);
        assert!(looks(&lookout, |_| true) >= 100_000 - LONGEST_REST);
    }

    #[test]
    fn callers_that_share_a_thread_get_their_turn() {
        let lookout = Lookout::default();
        for _ in 0..3 {
            let round: Vec<_> = (0..POLITE_EVERY).map(|_| lookout.next()).collect();
            assert!(round.contains(&Some(Look::Polite)));
        }
        lookout.next();
        lookout.failed();
        assert_eq!([(); 3].map(|()| lookout.next()), [None, None, Some(Look::Polite)]);
    }
}
