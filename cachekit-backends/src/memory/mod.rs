//! A backend that lives in this process.

mod table;

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;

use self::table::Table;
use crate::{
    Acquired, Backend, Channel, Ended, Error, ErrorKind, Leases, Page, Reply, Scan, Stored, Token,
    lifetime, topics::Topics,
};

const DEFAULT_CAPACITY: u64 = 64 << 20;

/// Leases have a budget of their own, so that a flood of values cannot evict them.
const LEASE_CAPACITY: u64 = 16 << 20;

/// A bounded store in this process, with leases, a change channel and scans.
///
/// Clones share one store, so several caches over one `MemoryBackend` behave like a fleet over one
/// Redis. When it is full, the least recently used keys are evicted.
///
/// ```
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// use cachekit::backend::{Backend, MemoryBackend};
///
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let backend = MemoryBackend::new();
/// backend.set("greeting", b"hello", None).await?;
/// assert!(backend.clone().exists("greeting").await?);
/// # Ok::<(), cachekit_backends::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct MemoryBackend {
    store: Arc<Store>,
}

struct Store {
    values: Table<Arc<[u8]>>,
    /// Every change holds this lock, which makes changes atomic.
    leases: Mutex<Table<Lease>>,
    topics: Topics,
}

#[derive(Clone, Copy)]
struct Lease {
    holder: Token,
    awaited: bool,
}

impl MemoryBackend {
    /// An empty store of 64 MiB.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// An empty store that keeps about `bytes` of keys, values and their bookkeeping. A value that
    /// cannot fit is [`Rejected`](ErrorKind::Rejected).
    pub fn with_capacity(bytes: u64) -> Self {
        let store = Store {
            values: Table::new(bytes, |bytes| bytes.len()),
            leases: Mutex::new(Table::new(LEASE_CAPACITY, |_| 0)),
            topics: Topics::default(),
        };
        Self { store: Arc::new(store) }
    }
}

impl Default for MemoryBackend {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capacity = self.store.values.capacity();
        f.debug_struct("MemoryBackend").field("capacity", &capacity).finish_non_exhaustive()
    }
}

impl Store {
    fn read(&self, key: &str) -> Option<Stored> {
        let row = self.values.get(key)?;
        Some(Stored { bytes: row.value.to_vec(), remaining: row.remaining() })
    }

    fn write(&self, key: &str, bytes: &[u8], ttl: Option<Duration>) -> Result<(), Error> {
        if !self.values.can_hold(key, bytes.len()) {
            let message = "the value is larger than the memory backend's capacity";
            return Err(Error::new(ErrorKind::Rejected, message));
        }
        self.values.insert(key, bytes.into(), ttl);
        Ok(())
    }

    fn keep_stamp(&self, name: &str, life: Duration) -> Result<Token, Error> {
        let old = self.read(name).and_then(|old| Some((Token::parse(&old.bytes)?, old.remaining)));
        let token = match old {
            Some((token, Some(remaining))) if remaining >= life => return Ok(token),
            Some((token, _)) => token,
            None => Token::random(),
        };
        self.write(name, token.to_string().as_bytes(), Some(life))?;
        Ok(token)
    }

    /// Runs `last_act` and ends the lease, both only if `token` holds it.
    fn end_lease(
        &self,
        key: &str,
        token: Token,
        last_act: impl FnOnce() -> Result<(), Error>,
    ) -> Result<Ended, Error> {
        let leases = self.leases.lock();
        let Some(lease) = leases.get(key).filter(|lease| lease.value.holder == token) else {
            return Ok(Ended { held: false, awaited: false });
        };
        last_act()?;
        leases.remove(key);
        Ok(Ended { held: true, awaited: lease.value.awaited })
    }
}

/// Like any future, the reply does its work when it is polled, not when it is made.
fn when_polled<'a, T: Send + 'a>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'a,
) -> Reply<'a, T> {
    Box::pin(async move { work() })
}

impl Backend for MemoryBackend {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        when_polled(move || Ok(self.store.read(key)))
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        when_polled(move || {
            let leases = self.store.leases.lock();
            leases.remove(key);
            self.store.write(key, bytes, ttl)
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        when_polled(move || {
            let leases = self.store.leases.lock();
            leases.remove(key);
            Ok(self.store.values.remove(key))
        })
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        when_polled(move || Ok(self.store.values.get(key).is_some()))
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        when_polled(move || {
            let _changing = self.store.leases.lock();
            stamps.iter().map(|name| self.store.keep_stamp(name, life)).collect()
        })
    }

    fn leases(&self) -> Option<&dyn Leases> {
        Some(self)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        Some(&self.store.topics)
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        Some(self)
    }
}

impl Scan for MemoryBackend {
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page> {
        when_polled(move || {
            // The cursor is the last key listed.
            let wanted = |key: &str| key.starts_with(prefix) && Some(key) > cursor;
            let limit = limit.max(1);
            let keys = self.store.values.first_keys(limit, wanted);
            let next = keys.get(limit - 1).cloned();
            Ok(Page { keys, next })
        })
    }
}

impl Leases for MemoryBackend {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        when_polled(move || {
            let leases = self.store.leases.lock();
            let busy_for = match leases.get(key) {
                Some(other) if other.value.holder != token => {
                    let remaining = other.remaining().unwrap_or(lifetime::LONGEST);
                    leases.insert(key, Lease { awaited: true, ..other.value }, Some(remaining));
                    Some(remaining)
                }
                own => {
                    let awaited = own.is_some_and(|own| own.value.awaited);
                    leases.insert(key, Lease { holder: token, awaited }, Some(length));
                    None
                }
            };
            Ok(Acquired { busy_for, stored: self.store.read(key) })
        })
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        when_polled(move || {
            let leases = self.store.leases.lock();
            let own = leases.get(key).filter(|lease| lease.value.holder == token);
            Ok(own.map(|own| leases.insert(key, own.value, Some(length))).is_some())
        })
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        when_polled(move || self.store.end_lease(key, token, || self.store.write(key, bytes, ttl)))
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        when_polled(move || self.store.end_lease(key, token, || Ok(())))
    }
}
