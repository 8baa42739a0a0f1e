//! A map with a byte budget, whose rows expire.

use std::{
    collections::BinaryHeap,
    time::{Duration, Instant},
};

use moka::{Expiry, policy::EvictionPolicy, sync::Cache};

use crate::lifetime;

/// About what moka spends on a row, besides its key and value.
const ROW_OVERHEAD: usize = 256;

pub(super) struct Table<V> {
    rows: Cache<Box<str>, Row<V>>,
    capacity: u64,
}

#[derive(Clone)]
pub(super) struct Row<V> {
    pub value: V,
    expires: Option<Instant>,
}

impl<V> Row<V> {
    pub fn remaining(&self) -> Option<Duration> {
        self.expires.map(|expires| expires.saturating_duration_since(Instant::now()))
    }

    fn is_live(&self) -> bool {
        self.remaining() != Some(Duration::ZERO)
    }
}

impl<V: Clone + Send + Sync + 'static> Table<V> {
    pub fn new(capacity: u64, size_of: fn(&V) -> usize) -> Self {
        let rows = Cache::<Box<str>, Row<V>>::builder()
            .max_capacity(capacity)
            // The default policy may turn a new key away, and a write must be readable afterwards.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(move |key, row| weight(key, size_of(&row.value)).unwrap_or(u32::MAX))
            .expire_after(AtDeadline)
            .build();
        Self { rows, capacity }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn can_hold(&self, key: &str, size: usize) -> bool {
        weight(key, size).is_some_and(|weight| u64::from(weight) <= self.capacity)
    }

    pub fn get(&self, key: &str) -> Option<Row<V>> {
        self.rows.get(key).filter(Row::is_live)
    }

    pub fn insert(&self, key: &str, value: V, ttl: Option<Duration>) {
        let expires = ttl.map(|ttl| Instant::now() + ttl.min(lifetime::LONGEST));
        self.rows.insert(key.into(), Row { value, expires });
        // Left to itself moka evicts in batches, and large rows would overshoot the budget.
        self.rows.run_pending_tasks();
    }

    /// The first `limit` live keys that are `wanted`, in order. It looks at every row.
    pub fn first_keys(&self, limit: usize, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let mut first = BinaryHeap::new();
        for (key, _) in self.rows.iter().filter(|(key, row)| wanted(key) && row.is_live()) {
            first.push(key);
            if first.len() > limit {
                first.pop();
            }
        }
        first.into_sorted_vec().iter().map(|key| key.to_string()).collect()
    }

    /// Whether there was a live row.
    pub fn remove(&self, key: &str) -> bool {
        self.rows.remove(key).is_some_and(|row| row.is_live())
    }
}

fn weight(key: &str, size: usize) -> Option<u32> {
    size.saturating_add(key.len() + ROW_OVERHEAD).try_into().ok()
}

struct AtDeadline;

impl<K, V> Expiry<K, Row<V>> for AtDeadline {
    fn expire_after_create(&self, _: &K, row: &Row<V>, now: Instant) -> Option<Duration> {
        row.expires.map(|expires| expires.saturating_duration_since(now))
    }

    fn expire_after_update(
        &self,
        key: &K,
        row: &Row<V>,
        now: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, row, now)
    }
}
