//! Background work that no single caller can cancel.

use std::{sync::Arc, time::Duration};

use tokio::{sync::SetOnce, time::timeout};

use crate::{
    Error, ErrorKind,
    net::{Task, runtime},
};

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
