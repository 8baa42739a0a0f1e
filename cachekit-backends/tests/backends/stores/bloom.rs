use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use cachekit_backends::{
    Backend, Bloom, Error, ErrorKind, Leases, MemoryBackend, Page, Reply, Scan, Stored, Token,
    Write,
};

use super::{Format, Options, eventually, for_each_format, scratch};
use crate::{MINUTE, assert_conforms, put, read, wait};

for_each_format![conforms, is_rebuilt_on_opening, hears_what_another_clone_writes];

fn exclusive<F: Format>(path: &Path) -> F {
    F::open_with(path, Options { exclusive: true, ..Options::default() }).unwrap()
}

fn ready(backend: impl Backend) -> Bloom {
    let bloom = Bloom::new(backend, 10_000).unwrap();
    eventually(|| bloom.is_ready());
    bloom
}

fn conforms<F: Format>() {
    let (_folder, path) = scratch();
    let bloom = ready(exclusive::<F>(&path));
    assert!(bloom.leases().is_some() && bloom.channel().is_some() && bloom.scanner().is_some());
    assert_conforms(&bloom);
}

fn is_rebuilt_on_opening<F: Format>() {
    let (_folder, path) = scratch();
    let keys: Vec<_> = (0..2100).map(|at| at.to_string()).collect();
    let writes: Vec<_> = keys.iter().map(|key| Write { key, bytes: b"", ttl: None }).collect();
    let stamp = {
        let bloom = ready(exclusive::<F>(&path));
        wait(bloom.set_many(&writes)).unwrap();
        wait(bloom.keep_stamps(&["stamp"], MINUTE * 10)).unwrap()[0]
    };
    // One that is dropped in the middle of its scan frees the file too.
    drop(Bloom::new(exclusive::<F>(&path), 10).unwrap());
    let bloom = ready(exclusive::<F>(&path));
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    assert!(wait(bloom.get_many(&keys)).unwrap().iter().all(Option::is_some));
    assert_eq!(wait(bloom.get_stamped("absent", &["stamp"])).unwrap().stamps, [Some(stamp)]);
}

fn hears_what_another_clone_writes<F: Format>() {
    let (_folder, path) = scratch();
    let store = exclusive::<F>(&path);
    let (bloom, rival) = (ready(store.clone()), ready(store.clone()));
    put(&store, "set", "");
    put(&rival, "filtered", "");
    wait(store.keep_stamps(&["stamp"], MINUTE * 10)).unwrap();
    let (leases, token) = (store.leases().unwrap(), Token::random());
    wait(leases.acquire("committed", token, MINUTE * 10)).unwrap();
    wait(leases.commit("committed", token, b"", None)).unwrap();
    for key in ["set", "filtered", "stamp", "committed"] {
        assert!(read(&bloom, key).is_some(), "{key}");
    }
}

/// An exclusive backend that counts its reads, and reports no writes.
#[derive(Default)]
struct Counted {
    store: MemoryBackend,
    reads: Arc<AtomicUsize>,
    scan_fails: Arc<AtomicBool>,
    unlisted: bool,
}

impl Backend for Counted {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        self.reads.fetch_add(1, SeqCst);
        self.store.get(key)
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        self.store.set(key, bytes, ttl)
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.store.delete(key)
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.reads.fetch_add(1, SeqCst);
        self.store.exists(key)
    }

    fn leases(&self) -> Option<&dyn Leases> {
        self.store.leases()
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        (!self.unlisted).then_some(self)
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}

impl Scan for Counted {
    fn scan<'a>(&'a self, start: &'a str, at: Option<&'a str>, most: usize) -> Reply<'a, Page> {
        if self.scan_fails.load(SeqCst) {
            return Box::pin(async { Err(Error::new(ErrorKind::Unavailable, "not now")) });
        }
        self.store.scanner().unwrap().scan(start, at, most)
    }
}

#[test]
fn conforms_over_a_backend_that_reports_no_writes() {
    assert_conforms(&ready(Counted::default()));
}

#[test]
fn spares_the_reads_of_absent_keys() {
    let backend = Counted::default();
    let reads = Arc::clone(&backend.reads);
    (0..1000).for_each(|at| put(&backend, &format!("present {at}"), ""));
    let bloom = ready(backend);
    for key in (0..1000).map(|at| format!("absent {at}")) {
        assert_eq!(read(&bloom, &key), None);
        assert!(!wait(bloom.exists(&key)).unwrap());
        assert_eq!(wait(bloom.get_many(&[&key])).unwrap(), [None]);
        assert_eq!(wait(bloom.get_stamped(&key, &[])).unwrap().stored, None);
    }
    assert!(reads.load(SeqCst) <= 40, "{reads:?} of 4,000 reads got through");
}

#[test]
fn passes_reads_on_until_a_scan_succeeds() {
    let backend = Counted { scan_fails: Arc::new(true.into()), ..Counted::default() };
    let scan_fails = Arc::clone(&backend.scan_fails);
    put(&backend, "key", "value");
    let bloom = Bloom::new(backend, 100).unwrap();
    assert!(read(&bloom, "key").is_some() && !bloom.is_ready());
    scan_fails.store(false, SeqCst);
    eventually(|| bloom.is_ready());
    assert!(read(&bloom, "key").is_some());
}

#[test]
fn is_refused_where_it_could_hide_an_entry() {
    for (refused, problem) in [
        (Bloom::new(MemoryBackend::new(), 100), "not exclusive"),
        (Bloom::new(Counted { unlisted: true, ..Counted::default() }, 100), "cannot list"),
        (Bloom::new(Counted::default(), 0), "expected_keys"),
        (Bloom::new(Counted::default(), usize::MAX), "expected_keys"),
    ] {
        let error = refused.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains(problem),
            "{error}"
        );
    }
}
