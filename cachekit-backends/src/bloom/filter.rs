//! The filter itself, and the thread that fills it from a scan.

use std::{
    pin::pin,
    sync::{
        Arc, LazyLock,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Release},
        },
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use fastbloom::AtomicBloomFilter;
use futures_util::future::select;
use tokio::{runtime, sync::oneshot, task, time};

use crate::{Backend, Error, ErrorKind, Throttle, Token, Watcher};

const FALSE_POSITIVES: f64 = 0.01;
const PAGE: usize = 1000;
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Filter {
    keys: Arc<Keys>,
    /// The backend reports to this for as long as it lives.
    _hear: Arc<dyn Send + Sync>,
    filling: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

struct Keys {
    bits: AtomicBloomFilter,
    complete: AtomicBool,
}

impl Filter {
    pub fn start(backend: Arc<dyn Backend>, expected_keys: usize) -> Result<Self, Error> {
        let seed = Token::random().to_bits().into();
        let bits = AtomicBloomFilter::with_false_pos(FALSE_POSITIVES).seed(&seed);
        let bits = bits.expected_items(expected_keys);
        let keys = Arc::new(Keys { bits, complete: AtomicBool::new(false) });
        let (heard, filled) = (Arc::clone(&keys), Arc::clone(&keys));
        let hear = Arc::new(move |key: &str| {
            heard.bits.insert(key);
        });
        let watcher = Watcher::new(&hear);

        let (stop, stopped) = oneshot::channel();
        let fill = move || match runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                runtime.block_on(select(stopped, pin!(filled.fill(&*backend, watcher))));
            }
            Err(error) => {
                tracing::warn!(target: "cachekit", "the Bloom filter passes every read on: {error}")
            }
        };
        let thread = thread::Builder::new().name("cachekit-bloom".into()).spawn(fill);
        let thread = thread.map_err(|error| {
            Error::caused(ErrorKind::Unavailable, "the Bloom filter has no thread", error)
        })?;
        Ok(Self { keys, _hear: hear, filling: Some((stop, thread)) })
    }

    pub fn add(&self, key: &str) {
        self.keys.bits.insert(key);
    }

    pub fn is_complete(&self) -> bool {
        self.keys.complete.load(Acquire)
    }

    pub fn may_hold(&self, key: &str) -> bool {
        !self.is_complete() || self.keys.bits.contains(key)
    }
}

impl Drop for Filter {
    /// The thread holds the backend, whose file must be free when this returns.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.filling.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Keys {
    async fn fill(&self, backend: &dyn Backend, watcher: Watcher) {
        // In this order, a key is either heard or there for the scan to find.
        persist(async || backend.watch_writes(watcher.clone()).await).await;
        let Some(scanner) = backend.scanner() else { return };
        let mut cursor = None;
        loop {
            let page = persist(async || scanner.scan("", cursor.as_deref(), PAGE).await).await;
            for key in &page.keys {
                self.bits.insert(key.as_str());
            }
            cursor = page.next;
            if cursor.is_none() {
                return self.complete.store(true, Release);
            }
            task::yield_now().await;
        }
    }
}

async fn persist<T>(attempt: impl AsyncFn() -> Result<T, Error>) -> T {
    // Shared by every page of the scan, which may each fail once.
    static FAILURES: LazyLock<Throttle> = LazyLock::new(Throttle::default);
    loop {
        match attempt().await {
            Ok(answer) => return answer,
            Err(error) => {
                if let Some(suppressed) = FAILURES.pass() {
                    tracing::warn!(target: "cachekit", suppressed, "the Bloom filter passes every read on for now: {error}");
                }
            }
        }
        time::sleep(RETRY).await;
    }
}
