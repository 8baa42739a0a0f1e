//! A Bloom filter in front of another backend.

mod filter;

use std::{fmt, future::ready, sync::Arc, time::Duration};

use self::filter::Filter;
use crate::{
    Acquired, Backend, Channel, Ended, Error, ErrorKind, Leases, Reply, Scan, Stamped, Stored,
    Token, Watcher, Write,
};

/// The filter for this many keys takes 1.2 GB.
const MOST_KEYS: usize = 1_000_000_000;

/// Answers reads of absent keys without asking the backend behind it, and forwards all else.
///
/// Needs the `bloom` feature.
///
/// It never hides an entry that exists. It is filled from a scan in the background, and passes
/// every read on until [that is done](Self::is_ready). It learns each key before the key is written,
/// and through [`Backend::watch_writes`] also those that a clone of the backend writes. It never
/// forgets a key. Clones share one filter.
///
/// ```
/// # #[cfg(feature = "redb")] {
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// use cachekit::backend::{Bloom, RedbBackend};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("cache.redb");
/// let store = Bloom::new(RedbBackend::open(path)?, 1_000_000)?;
/// # }
/// # Ok::<(), cachekit_backends::Error>(())
/// ```
#[derive(Clone)]
pub struct Bloom {
    filter: Arc<Filter>,
    backend: Arc<dyn Backend>,
}

impl Bloom {
    /// A filter that passes on about 1% of the reads of absent keys, and more once over
    /// `expected_keys` different keys have been written. It takes 1.2 bytes for each expected key.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config), unless `backend`
    /// [is exclusive](Backend::is_exclusive) and has a [scanner](Backend::scanner).
    pub fn new(backend: impl Backend, expected_keys: usize) -> Result<Self, Error> {
        let backend: Arc<dyn Backend> = Arc::new(backend);
        let refuse = |problem: &str| Err(Error::config("bloom", problem));
        if !backend.is_exclusive() {
            return refuse("the store is not exclusive, so a filter would hide what others write");
        }
        if backend.scanner().is_none() {
            return refuse("the store cannot list its keys, so a filter cannot be built");
        }
        if !(1..=MOST_KEYS).contains(&expected_keys) {
            return refuse(&format!("expected_keys must be from 1 to {MOST_KEYS}"));
        }
        Ok(Self { filter: Arc::new(Filter::start(Arc::clone(&backend), expected_keys)?), backend })
    }

    /// Whether the scan has ended, so that the filter spares reads.
    pub fn is_ready(&self) -> bool {
        self.filter.is_complete()
    }

    fn with_leases<'a, T: Send + 'a>(
        &'a self,
        call: impl FnOnce(&'a dyn Leases) -> Reply<'a, T>,
    ) -> Reply<'a, T> {
        let gone = || Err(Error::new(ErrorKind::Forbidden, "the store has no leases any more"));
        self.backend.leases().map_or_else(|| Box::pin(ready(gone())) as _, call)
    }
}

impl fmt::Debug for Bloom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bloom").field("ready", &self.is_ready()).finish_non_exhaustive()
    }
}

impl Backend for Bloom {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        Box::pin(async move {
            if self.filter.may_hold(key) { self.backend.get(key).await } else { Ok(None) }
        })
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        self.filter.add(key);
        self.backend.set(key, bytes, ttl)
    }

    /// Never spared: a key with no value may have a lease to end.
    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.backend.delete(key)
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move { Ok(self.filter.may_hold(key) && self.backend.exists(key).await?) })
    }

    fn get_many<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, Vec<Option<Stored>>> {
        Box::pin(async move {
            let (places, asked): (Vec<usize>, Vec<&str>) =
                keys.iter().copied().enumerate().filter(|it| self.filter.may_hold(it.1)).unzip();
            let mut values = vec![None; keys.len()];
            if !asked.is_empty() {
                let found = self.backend.get_many(&asked).await?;
                places.into_iter().zip(found).for_each(|(place, value)| values[place] = value);
            }
            Ok(values)
        })
    }

    fn set_many<'a>(&'a self, writes: &'a [Write<'a>]) -> Reply<'a, ()> {
        writes.iter().for_each(|write| self.filter.add(write.key));
        self.backend.set_many(writes)
    }

    fn delete_many<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, usize> {
        self.backend.delete_many(keys)
    }

    fn get_stamped<'a>(&'a self, key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped> {
        Box::pin(async move {
            if self.filter.may_hold(key) {
                return self.backend.get_stamped(key, stamps).await;
            }
            let stamps = self.get_many(stamps).await?.into_iter();
            let stamps = stamps.map(|stamp| Token::parse(&stamp?.bytes)).collect();
            Ok(Stamped { stored: None, stamps })
        })
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        stamps.iter().for_each(|name| self.filter.add(name));
        self.backend.keep_stamps(stamps, life)
    }

    fn bytes_received(&self) -> u64 {
        self.backend.bytes_received()
    }

    fn servers(&self) -> Reply<'_, Vec<crate::Server>> {
        self.backend.servers()
    }

    fn leases(&self) -> Option<&dyn Leases> {
        self.backend.leases().map(|_| self as _)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        self.backend.channel()
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        self.backend.scanner()
    }

    fn is_exclusive(&self) -> bool {
        self.backend.is_exclusive()
    }

    fn watch_writes(&self, watcher: Watcher) -> Reply<'_, ()> {
        self.backend.watch_writes(watcher)
    }
}

impl Leases for Bloom {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        self.with_leases(|leases| leases.acquire(key, token, length))
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        self.with_leases(|leases| leases.renew(key, token, length))
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        self.filter.add(key);
        self.with_leases(|leases| leases.commit(key, token, bytes, ttl))
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        self.with_leases(|leases| leases.release(key, token))
    }
}
