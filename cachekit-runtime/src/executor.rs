//! The runtimes that the library owns, and how callers on any executor, or none, wait for them.

use std::{
    future::poll_fn,
    pin::pin,
    sync::LazyLock,
    time::{Duration, Instant},
};

use cachekit_backends::{Error, ErrorKind};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    sync::{Semaphore, SemaphorePermit},
    task::{AbortHandle, coop::unconstrained},
};
use tracing::Instrument;

/// Refreshes that may run in the background at once, in the whole process.
const BACKGROUND_THREADS: usize = 64;

type Started = LazyLock<Result<Runtime, Error>>;

static IO: Started = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    start("cachekit-io", cores.div_ceil(4).min(4))
});

/// Apart from [`IO`], so that what a body spawns or blocks cannot hold up a lease's renewal.
static BACKGROUND: Started = LazyLock::new(|| start("cachekit-refresh", 1));

fn start(name: &str, workers: usize) -> Result<Runtime, Error> {
    Builder::new_multi_thread()
        .thread_name(name)
        .worker_threads(workers)
        .enable_all()
        .build()
        .map_err(|cause| {
            Error::caused(ErrorKind::Unavailable, format!("cannot start the {name} runtime"), cause)
        })
}

/// The runtime that owns every connection, so that they outlive the runtimes of callers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Io(&'static Handle);

impl Io {
    /// Starts the runtime on first use.
    pub(crate) fn get() -> Result<Self, Error> {
        IO.as_ref().map(|runtime| Self(runtime.handle())).map_err(Error::clone)
    }

    /// Polls `future` in the caller's task, with its sockets and timers on this runtime. That saves
    /// the two thread switches of a spawned task.
    pub(crate) async fn host<F: Future>(self, future: F) -> F::Output {
        let mut future = pin!(future);
        poll_fn(|context| {
            let _inside = self.0.enter();
            future.as_mut().poll(context)
        })
        .await
    }

    pub(crate) async fn sleep(self, duration: Duration) {
        self.host(async { tokio::time::sleep(duration).await }).await;
    }

    /// `None` if `future` is not done by `deadline`.
    pub(crate) async fn until<F: Future>(self, deadline: Instant, future: F) -> Option<F::Output> {
        self.host(async { tokio::time::timeout_at(deadline.into(), future).await.ok() }).await
    }

    /// Runs `work` to its end, whatever happens to the caller.
    pub(crate) fn spawn<F>(self, work: F) -> tokio::task::JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.0.spawn(work)
    }

    /// Starts `work` as [`spawn`](Self::spawn) does, and gives its outcome.
    pub(crate) fn finish<T: Send + 'static>(
        self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> {
        let task = self.spawn(work.in_current_span());
        async {
            task.await.unwrap_or_else(|_| {
                Err(Error::new(ErrorKind::Unavailable, "the task that carried it was lost"))
            })
        }
    }

    /// Runs `work` for as long as the result is kept.
    pub(crate) fn service(self, work: impl Future<Output = ()> + Send + 'static) -> Service {
        Service(self.spawn(work).abort_handle())
    }
}

/// A task that ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Service(AbortHandle);

impl Drop for Service {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Waits for `future` on this thread, inside a runtime or not.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    // Inside a tokio task, an exhausted budget would make it wait for a yield that never comes.
    futures_lite::future::block_on(unconstrained(future))
}

/// The right to run one refresh on a background thread.
pub(crate) struct BackgroundSlot {
    runtime: &'static Runtime,
    permit: SemaphorePermit<'static>,
}

impl BackgroundSlot {
    /// `None` when all are taken.
    pub(crate) fn reserve() -> Option<Self> {
        static SLOTS: Semaphore = Semaphore::const_new(BACKGROUND_THREADS);
        Some(Self { runtime: BACKGROUND.as_ref().ok()?, permit: SLOTS.try_acquire().ok()? })
    }

    /// Runs `work` on a thread of its own, in the context of a tokio runtime.
    pub(crate) fn run(self, work: impl FnOnce() + Send + 'static) {
        let permit = self.permit;
        self.runtime.spawn_blocking(move || {
            work();
            drop(permit);
        });
    }
}
