//! Freeing the decoded results that nobody will read. A user's `Drop` may panic here.

use std::sync::{PoisonError, atomic::Ordering::Relaxed};

use super::{Slot, Table};
use crate::local::housekeeper::{BATCH, Pace, Sweep, contain};

impl<V: Send + Sync> Sweep for Table<V> {
    fn sweep(&self, pace: &mut Pace) {
        let Some(is_dead) = self.ageing.begin_sweep() else { return };
        let is_dead = |slot: &Slot<V>| is_dead(slot.fate());
        for segment in 0..self.segments.len() {
            self.sweep_segment((segment as u64) << 32, is_dead, pace);
        }
    }
}

impl<V> Table<V> {
    fn sweep_segment(&self, hash: u64, is_dead: impl Fn(&Slot<V>) -> bool, pace: &mut Pace) {
        self.counts.moved.store(false, Relaxed);
        let buckets = self.read(hash).num_buckets();
        for start in (0..buckets).step_by(BATCH) {
            // Under the read lock, so that a batch with nothing dead stops no hit.
            let slots = self.read(hash);
            let dead: Vec<usize> = (start..start + BATCH)
                .filter(|&bucket| slots.get_bucket(bucket).is_some_and(&is_dead))
                .collect();
            drop(slots);
            if !dead.is_empty() {
                let removed: Vec<Slot<V>> = self.write(hash, |slots| {
                    let remove = |bucket| {
                        let entry = slots.get_bucket_entry(bucket).ok()?;
                        is_dead(entry.get()).then(|| entry.remove().0)
                    };
                    dead.into_iter().filter_map(remove).collect()
                });
                removed.into_iter().for_each(|slot| contain(|| self.retire(Some(slot))));
            }
            pace.breathe();
        }
        if self.counts.moved.load(Relaxed) {
            self.ageing.sweep_again();
        }
        if self.read(hash).len() < buckets / 8 {
            self.write(hash, |slots| slots.shrink_to_fit(|slot| self.rehash(slot)));
        }
    }
}

/// The housekeeper may be the last to hold a table, and two panics in one drop would abort.
impl<V> Drop for Table<V> {
    fn drop(&mut self) {
        for segment in &mut self.segments {
            let slots = segment.get_mut().unwrap_or_else(PoisonError::into_inner);
            slots.drain().for_each(|slot| contain(|| drop(slot)));
        }
    }
}
