//! Freeing the decoded results that nobody will read.

use super::{
    Table,
    lock::Lock,
    segment::{Segment, Terms},
};
use crate::local::{
    housekeeper::{BATCH, Pace, Sweep},
    user_code::contain,
};

impl<V: Send + Sync + 'static> Sweep for Table<V> {
    fn sweep(&self, pace: &mut Pace) {
        let Some(is_dead) = self.ageing.begin_sweep() else { return };
        for segment in &self.segments {
            self.sweep_segment(segment, |terms| is_dead(terms.fate()), pace);
        }
    }
}

impl<V: 'static> Table<V> {
    /// From the last place down. Entries only ever move down, so none is missed.
    fn sweep_segment(
        &self,
        lock: &Lock<Segment<V>>,
        is_dead: impl Fn(&Terms) -> bool,
        pace: &mut Pace,
    ) {
        let is_dead_at = |all: &[Terms], place: usize| all.get(place).is_some_and(&is_dead);
        let length = lock.read().terms().len();
        for start in (0..length).step_by(BATCH).rev() {
            let places = (start..start + BATCH).rev();
            // Under the read lock, so that a batch with nothing dead stops no hit.
            let segment = lock.read();
            let any_dead = places.clone().any(|place| is_dead_at(segment.terms(), place));
            drop(segment);
            if any_dead {
                let removed: Vec<_> = lock.write(|segment| {
                    let remove = |place| {
                        is_dead_at(segment.terms(), place).then(|| segment.remove_at(place))?
                    };
                    places.filter_map(remove).collect()
                });
                removed.into_iter().for_each(|entry| self.retire(Some(entry)));
            }
            pace.breathe();
        }
    }
}

/// The housekeeper may be the last to hold a table, and two panics in one drop would abort.
impl<V> Drop for Table<V> {
    fn drop(&mut self) {
        for segment in &self.segments {
            let mut segment = segment.write(std::mem::take);
            for place in (0..segment.terms().len()).rev() {
                let entry = segment.remove_at(place);
                contain(|| drop(entry));
            }
        }
    }
}
