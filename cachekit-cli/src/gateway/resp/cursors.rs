//! Clients take a `SCAN` cursor for a number, and a store's is text. They go on with it on any connection
//! of their pool, so all of a gateway's connections share one table.

use hashlink::LruCache;
use parking_lot::Mutex;

const REMEMBERED: usize = 10_000;

pub struct Cursors(Mutex<(u64, LruCache<u64, String>)>);

impl Default for Cursors {
    /// It starts at random, so that another gateway's cursor is refused and not misread.
    fn default() -> Self {
        // Below 2^53, for clients whose numbers are floats.
        Self(Mutex::new((getrandom::u64().unwrap_or_default() >> 12, LruCache::new(REMEMBERED))))
    }
}

impl Cursors {
    /// Never 0.
    pub fn number(&self, cursor: String) -> u64 {
        let (latest, cursors) = &mut *self.0.lock();
        *latest += 1;
        cursors.insert(*latest, cursor);
        *latest
    }

    pub fn find(&self, number: u64) -> Option<String> {
        self.0.lock().1.get(&number).cloned()
    }
}
