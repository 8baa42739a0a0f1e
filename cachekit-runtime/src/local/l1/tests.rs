//! What L1 frees, which no caller can see.

use std::{
    any::TypeId,
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use super::Record;
use crate::{Cache, Eviction, clock::TestClock, life::Life, ticket::Standing};

const MINUTE: Duration = Duration::from_secs(60);

fn wait_until_freed(records: &[Weak<Record>]) {
    let began = Instant::now();
    while records.iter().any(|record| record.strong_count() > 0) {
        assert!(began.elapsed() < MINUTE, "the records were not freed");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn dead_records_are_freed_unread() {
    let clock = TestClock::new();
    let caches = [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo].map(|eviction| {
        let builder = Cache::builder().memory("4MiB").clock(&clock).time_to_idle(5 * MINUTE);
        builder.eviction(eviction).build().unwrap()
    });
    let fill = |group: &str, ttl: Duration| {
        let end = clock.now() + ttl;
        let mut records = Vec::new();
        for (store, n) in caches.iter().flat_map(|it| (0..300).map(move |n| (&it.store, n))) {
            let record = Record {
                bytes: Box::default(),
                format: Default::default(),
                result_type: TypeId::of::<()>(),
                heap: 0,
                life: Life { refresh_at: end, fresh_until: end, keep_until: end },
                ticket: store.tickets.take(group, &[]),
                account: store.l1.account().part(),
            };
            let key = format!("{group}{n}").into();
            store.l1.insert(&key, record);
            records.push(Arc::downgrade(&store.l1.get(&key).unwrap()));
        }
        records
    };
    let idle = fill("idle", Duration::MAX);
    let (expired, revoked) = (fill("expired", MINUTE), fill("revoked", Duration::MAX));

    caches.iter().for_each(|cache| cache.store.tickets.revoke("revoked", Standing::Revoked));
    wait_until_freed(&revoked);
    clock.advance(MINUTE);
    wait_until_freed(&expired);
    assert!(caches.iter().all(|cache| cache.store.l1.keys("", clock.now()).len() == 300));
    clock.advance(4 * MINUTE);
    wait_until_freed(&idle);
}
