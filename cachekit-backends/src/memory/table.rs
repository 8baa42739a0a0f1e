//! A map with a byte budget, whose rows expire.

use std::{
    collections::{BTreeMap, BinaryHeap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::lifetime;

/// About what a row takes, besides its key and value.
const ROW_OVERHEAD: usize = 160;

pub(super) struct Table<V> {
    rows: Mutex<Rows<V>>,
    capacity: u64,
    size_of: fn(&V) -> usize,
}

struct Rows<V> {
    by_key: HashMap<Arc<str>, Row<V>>,
    /// The same keys by [`Row::used`], so the least recently used is first.
    by_use: BTreeMap<u64, Arc<str>>,
    uses: u64,
    weight: u64,
    /// A sweep waits for as many inserts as the last one left rows, so each insert pays for one row.
    inserts_to_sweep: usize,
}

#[derive(Clone)]
pub(super) struct Row<V> {
    pub value: V,
    expires: Option<Instant>,
    weight: u64,
    used: u64,
}

impl<V> Row<V> {
    pub fn remaining(&self) -> Option<Duration> {
        self.expires.map(|expires| expires.saturating_duration_since(Instant::now()))
    }

    fn is_live(&self) -> bool {
        self.remaining() != Some(Duration::ZERO)
    }
}

impl<V> Rows<V> {
    fn remove(&mut self, key: &str) -> Option<Row<V>> {
        let row = self.by_key.remove(key)?;
        self.by_use.remove(&row.used);
        self.weight -= row.weight;
        Some(row)
    }

    fn touch(&mut self, key: &str) -> Option<&Row<V>> {
        let row = self.by_key.get_mut(key)?;
        let key = self.by_use.remove(&row.used)?;
        self.uses += 1;
        row.used = self.uses;
        self.by_use.insert(row.used, key);
        Some(row)
    }

    fn sweep_if_due(&mut self) {
        self.inserts_to_sweep = self.inserts_to_sweep.checked_sub(1).unwrap_or_else(|| {
            for (_, row) in self.by_key.extract_if(|_, row| !row.is_live()) {
                self.by_use.remove(&row.used);
                self.weight -= row.weight;
            }
            self.by_key.len()
        });
    }
}

impl<V: Clone> Table<V> {
    pub fn new(capacity: u64, size_of: fn(&V) -> usize) -> Self {
        let rows = Rows {
            by_key: HashMap::new(),
            by_use: BTreeMap::new(),
            uses: 0,
            weight: 0,
            inserts_to_sweep: 0,
        };
        Self { rows: Mutex::new(rows), capacity, size_of }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn can_hold(&self, key: &str, size: usize) -> bool {
        weight(key, size) <= self.capacity
    }

    pub fn get(&self, key: &str) -> Option<Row<V>> {
        self.rows.lock().touch(key).filter(|row| row.is_live()).cloned()
    }

    pub fn insert(&self, key: &str, value: V, ttl: Option<Duration>) {
        let expires = ttl.map(|ttl| Instant::now() + ttl.min(lifetime::LONGEST));
        let weight = weight(key, (self.size_of)(&value));
        let mut rows = self.rows.lock();
        rows.remove(key);
        rows.sweep_if_due();
        while rows.weight + weight > self.capacity
            && let Some((_, oldest)) = rows.by_use.pop_first()
        {
            rows.remove(&oldest);
        }
        rows.weight += weight;
        rows.uses += 1;
        let (key, used) = (Arc::<str>::from(key), rows.uses);
        rows.by_use.insert(used, key.clone());
        rows.by_key.insert(key, Row { value, expires, weight, used });
    }

    /// The first `limit` live keys that are `wanted`, in order. It looks at every row.
    pub fn first_keys(&self, limit: usize, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let (rows, mut first) = (self.rows.lock(), BinaryHeap::new());
        for (key, _) in rows.by_key.iter().filter(|(key, row)| wanted(key) && row.is_live()) {
            first.push(key);
            if first.len() > limit {
                first.pop();
            }
        }
        first.into_sorted_vec().iter().map(|key| key.to_string()).collect()
    }

    /// Whether there was a live row.
    pub fn remove(&self, key: &str) -> bool {
        self.rows.lock().remove(key).is_some_and(|row| row.is_live())
    }
}

fn weight(key: &str, size: usize) -> u64 {
    size.saturating_add(key.len() + ROW_OVERHEAD) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expired_rows_are_freed_and_a_read_row_outlasts_the_others() {
        let table = Table::new(100 * weight("000", 0), |()| 0);
        table.insert("hot", (), None);
        (0..50).for_each(|n| table.insert(&format!("{n:03}"), (), Some(Duration::ZERO)));
        assert!(table.rows.lock().by_key.len() <= 3);
        for n in 0..500 {
            table.insert(&format!("{n:03}"), (), None);
            assert!(table.get("hot").is_some());
        }
        assert_eq!(table.first_keys(1, |_| true), ["401"]);
        assert_eq!(table.rows.lock().by_use.len(), 100);
    }
}
