//! Keys whose refresh is not to be tried again just yet.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::{clock::Moment, ticket::Id};

const CAPACITY: usize = 4096;

#[derive(Default)]
pub(crate) struct Rests(Mutex<HashMap<Id, Moment>>);

impl Rests {
    pub(crate) fn is_resting(&self, key: Id, now: Moment) -> bool {
        self.0.lock().get(&key).is_some_and(|&until| now < until)
    }

    /// When full, it forgets: that only brings some retries forward.
    pub(crate) fn rest(&self, key: Id, now: Moment, until: Moment) {
        let mut rests = self.0.lock();
        if rests.len() >= CAPACITY {
            let mut kept = 0;
            rests.retain(|_, until| {
                kept += usize::from(now < *until);
                now < *until && kept <= CAPACITY / 2
            });
        }
        rests.insert(key, until);
    }
}
