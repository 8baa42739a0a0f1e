//! All that a gateway's connections share.

use std::{
    cmp::Reverse,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cachekit::{Cache, Snapshot, Ttl, inspect::Inspector};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{catalog::Catalog, region::Region};
use crate::gateway::{
    access::Guard,
    limits::Limits,
    meters::Meters,
    refusal::{Cause, Result},
    shared::{self, Shared},
};

/// Searches, listings, imports and exports that run at once, and how long another waits for its turn.
const JOBS: usize = 4;
const LONGEST_QUEUEING: Duration = Duration::from_secs(5);
const REPORTED_NAMESPACES: usize = 100;
const LONGEST_SUBSCRIBING: Duration = Duration::from_secs(10);
const LISTENING: Duration = Duration::from_millis(50);

pub struct Gateway {
    pub cache: Cache,
    pub inspector: Inspector,
    pub guard: Arc<Guard>,
    pub limits: Limits,
    pub meters: Meters,
    pub started: Instant,
    /// Cancelled once it takes no new work.
    pub stopping: CancellationToken,
    /// What has to finish before it ends.
    pub work: TaskTracker,
    pub(super) catalog: Arc<Shared<Catalog>>,
    /// For a write that gives none.
    default_ttl: Ttl,
    hears_changes: Arc<AtomicBool>,
    jobs: Arc<Semaphore>,
}

impl Gateway {
    /// Fails unless every store answers.
    pub async fn open(cache: Cache, limits: Limits, default_ttl: Ttl) -> Result<Arc<Self>> {
        let inspector = Inspector::new(&cache)?;
        let stores = inspector.examine().await;
        stores.iter().try_for_each(|store| store.latency.clone().map(drop))?;
        if stores.iter().all(|store| store.channel.is_ok()) {
            let subscribing = async {
                while !cache.health().subscribed {
                    tokio::time::sleep(LISTENING).await;
                }
            };
            let _serves_with_no_copies =
                tokio::time::timeout(LONGEST_SUBSCRIBING, subscribing).await;
        }
        Ok(Arc::new(Self {
            guard: Guard::open(&inspector).await?,
            catalog: Shared::open(&inspector).await?,
            hears_changes: Arc::new(cache.health().subscribed.into()),
            cache,
            inspector,
            limits,
            meters: Meters::default(),
            started: Instant::now(),
            stopping: CancellationToken::new(),
            work: TaskTracker::new(),
            default_ttl,
            jobs: Arc::new(Semaphore::new(JOBS)),
        }))
    }

    /// The only way to a namespace's keys. No function's entry is among those.
    pub fn region(&self, name: &str) -> Result<Region> {
        if name == shared::NAMESPACE {
            return Err(
                Cause::Forbidden.because(format_args!("{name} is the gateway's own namespace"))
            );
        }
        Ok(Region {
            name: name.into(),
            keys: self.inspector.namespace(name)?,
            typed: self.cache.namespace(name),
            catalog: self.catalog.clone(),
            default_ttl: self.default_ttl,
            hears_changes: self.hears_changes.clone(),
        })
    }

    /// Any reader can make up namespaces, so it has only the busiest of those that have held something.
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = self.cache.snapshot();
        for cache in &mut snapshot.caches {
            cache.name = "gateway".to_owned();
            cache.namespaces.retain(|it| it.usage.calls.hits + it.usage.l1.entries > 0);
            cache.namespaces.sort_by_key(|it| Reverse(it.usage.calls.hits));
            cache.namespaces.truncate(REPORTED_NAMESPACES);
            let kept = &cache.namespaces;
            cache.functions.retain(|function| kept.iter().any(|it| it.name == function.namespace));
        }
        snapshot
    }

    /// Notes whether invalidations are being received, until the gateway stops.
    pub async fn keep_listening(self: Arc<Self>) {
        while !self.stopping.is_cancelled() {
            self.hears_changes.store(self.cache.health().subscribed, Relaxed);
            tokio::time::sleep(LISTENING).await;
        }
    }

    /// Fails if requests should go to another gateway.
    pub async fn check_ready(&self) -> Result {
        if self.stopping.is_cancelled() {
            return Err(Cause::Unavailable.because("the gateway is stopping"));
        }
        self.guard.accounts.confirm().await
    }

    pub(super) async fn turn(&self) -> Result<OwnedSemaphorePermit> {
        let turn = tokio::time::timeout(LONGEST_QUEUEING, self.jobs.clone().acquire_owned()).await;
        turn.ok().and_then(|turn| turn.ok()).ok_or_else(|| {
            Cause::Unavailable.because(format_args!(
                "{JOBS} searches, listings or transfers are running; try again"
            ))
        })
    }

    /// Runs blocking `work` to its end, whatever becomes of the client.
    pub(super) async fn job<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (turn, gateway) = (self.turn().await?, self.clone());
        let job = self.work.spawn_blocking(move || (work(&gateway), turn).0);
        job.await.map_err(|cause| Cause::Internal.because(cause))?
    }
}
