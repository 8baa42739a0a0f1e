//! The suite passes a plain backend, and names the rule that a flawed one breaks.

use std::{collections::HashSet, time::Duration};

use cachekit_backends::{
    Acquired, Backend, Channel, Ended, Error, ErrorKind, Leases, MemoryBackend, Page, Reply, Scan,
    Stored, Subscription, Token,
};
use parking_lot::Mutex;

use crate::examine;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    IgnoresTtl,
    OverstatesTtl,
    FoldsCase,
    TruncatesValues,
    ExistsFails,
    ExistsPanics,
    CommitsUnfenced,
    MixesTopics,
    ScansByPattern,
}

/// Only the four required methods, unless its flaw is in a capability.
#[derive(Default)]
struct Specimen {
    store: MemoryBackend,
    flaw: Option<Flaw>,
    written: Mutex<HashSet<String>>,
}

impl Specimen {
    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn name(&self, key: &str) -> String {
        if self.has(Flaw::FoldsCase) { key.to_lowercase() } else { key.to_owned() }
    }
}

impl Backend for Specimen {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        let extra = Duration::from_secs(if self.has(Flaw::OverstatesTtl) { 300 } else { 0 });
        Box::pin(async move {
            let stored = self.store.get(&self.name(key)).await?;
            Ok(stored.map(|it| Stored { remaining: it.remaining.map(|left| left + extra), ..it }))
        })
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        let ttl = ttl.filter(|_| !self.has(Flaw::IgnoresTtl));
        let limit = if self.has(Flaw::TruncatesValues) { 1 << 20 } else { usize::MAX };
        self.written.lock().insert(self.name(key));
        Box::pin(async move {
            self.store.set(&self.name(key), &bytes[..bytes.len().min(limit)], ttl).await
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.written.lock().remove(&self.name(key));
        Box::pin(async move { self.store.delete(&self.name(key)).await })
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        assert!(!self.has(Flaw::ExistsPanics), "a deliberate panic");
        Box::pin(async move {
            if self.has(Flaw::ExistsFails) {
                return Err(Error::new(ErrorKind::Unavailable, "a deliberate error"));
            }
            self.store.exists(&self.name(key)).await
        })
    }

    fn leases(&self) -> Option<&dyn Leases> {
        self.has(Flaw::CommitsUnfenced).then_some(self)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        self.has(Flaw::MixesTopics).then_some(self)
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        self.has(Flaw::ScansByPattern).then_some(self)
    }
}

impl Scan for Specimen {
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page> {
        self.store.scan(prefix.trim_end_matches('%'), cursor, limit)
    }
}

impl Leases for Specimen {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        self.store.acquire(key, token, length)
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        self.store.renew(key, token, length)
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        Box::pin(async move {
            let ended = self.store.release(key, token).await?;
            self.store.set(key, bytes, ttl).await.map(|()| ended)
        })
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        self.store.release(key, token)
    }
}

impl Channel for Specimen {
    fn publish<'a>(&'a self, _: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        self.store.channel().unwrap().publish("all", message)
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        self.store.channel().unwrap().subscribe("all")
    }
}

#[test]
fn four_methods_are_enough_and_nothing_is_left_behind() {
    let plain = Specimen::default();
    let report = examine(&plain);
    assert!(report.passed(), "{report}");
    assert!(report.checked.contains(&"a_deleted_stamp_never_returns"));
    assert!(!report.checked.contains(&"a_lease_expires"));
    assert_eq!(*plain.written.lock(), HashSet::new());
}

#[test]
fn each_flaw_fails_its_check_and_spares_the_unrelated() {
    let cases = [
        (Flaw::IgnoresTtl, "values_expire: exists after the TTL"),
        (Flaw::OverstatesTtl, "remaining_time_is_reported"),
        (Flaw::FoldsCase, "odd_keys_stay_apart"),
        (Flaw::TruncatesValues, "any_bytes_come_back: a value of 4194304 bytes"),
        (Flaw::ExistsFails, "an_unknown_key_is_absent: Unavailable error: a deliberate error"),
        (Flaw::ExistsPanics, "an_unknown_key_is_absent: panicked: a deliberate panic"),
        (Flaw::CommitsUnfenced, "commit_is_fenced_by_set_and_delete"),
        (Flaw::MixesTopics, "topics_stay_apart"),
        (Flaw::ScansByPattern, "a_prefix_is_plain_text"),
    ];
    for (flaw, expected) in cases {
        let report = examine(&Specimen { flaw: Some(flaw), ..Specimen::default() });
        assert!(!report.passed() && report.to_string().contains(expected), "{flaw:?}: {report}");
        assert!(!report.to_string().contains("delete_removes_and_tells"), "{flaw:?}: {report}");
    }
}
