//! Background work that ends with its owner, and that no single caller can cancel.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, sync::SetOnce, task::AbortHandle, time::timeout};

use crate::{Error, ErrorKind};

/// A spawned task that is aborted on drop.
pub(in crate::redis) struct Task(AbortHandle);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Result<Self, Error> {
        Ok(Self(runtime()?.spawn(work).abort_handle()))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    pub fn abort(&self) {
        self.0.abort();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.abort();
    }
}

pub(super) fn runtime() -> Result<Handle, Error> {
    Handle::try_current()
        .map_err(|_| Error::config("redis", "must be polled in the context of a tokio runtime"))
}

/// One run of some work, whose outcome any number of callers wait for.
pub(in crate::redis) struct Flight<T> {
    outcome: Arc<SetOnce<Result<T, Error>>>,
    task: Task,
}

impl<T: Clone + Send + Sync + 'static> Flight<T> {
    pub fn start(
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<Arc<Self>, Error> {
        let outcome = Arc::new(SetOnce::new());
        let slot = Arc::clone(&outcome);
        let task = Task::spawn(async move {
            let _ = slot.set(work.await);
        })?;
        Ok(Arc::new(Self { outcome, task }))
    }

    pub fn is_running(&self) -> bool {
        !self.outcome.initialized() && !self.task.is_finished()
    }

    pub fn success(&self) -> Option<&T> {
        self.outcome.get()?.as_ref().ok()
    }

    pub async fn wait(&self) -> Result<T, Error> {
        self.outcome.wait().await.clone()
    }
}

/// Acts if it is dropped before it is disarmed, as happens when a caller gives up on a future.
pub(in crate::redis) struct OnAbandon<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnAbandon<F> {
    pub fn new(act: F) -> Self {
        Self(Some(act))
    }

    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl<F: FnOnce()> Drop for OnAbandon<F> {
    fn drop(&mut self) {
        if let Some(act) = self.0.take() {
            act();
        }
    }
}

/// `work`, or an error that says that `who` did not answer.
pub(in crate::redis) async fn within<T>(
    limit: Duration,
    who: impl std::fmt::Display,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    // A timer panics outside a runtime.
    runtime()?;
    timeout(limit, work).await.unwrap_or_else(|_| {
        let message = format!("Redis at {who} did not answer within {limit:?}");
        Err(Error::new(ErrorKind::Unavailable, message))
    })
}
