//! Listening inside the process.

use std::{
    fmt,
    sync::{Arc, Weak},
    task::Poll,
    time::{Duration, Instant},
};

use event_listener::Listener;

use super::{event::Event, hub::Hub, queue::Queue, route::Route};
use crate::executor::block_on;

/// A bounded queue of events, from [`Cache::subscribe`](crate::Cache::subscribe). When it is full, new events are dropped.
///
/// It works on any executor or none, and does not keep its cache alive.
///
/// ```
/// # use cachekit::{Cache, events::{Kind, Route}};
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let cache = Cache::builder().build()?;
/// let clears = cache.subscribe(Route::all().kinds([Kind::Cleared]))?;
/// cache.invalidate_tag("user:7").await?;
/// assert_eq!(clears.recv().await.unwrap().tag.as_deref(), Some("user:7"));
/// # Ok(()) }
/// ```
#[must_use]
pub struct Receiver {
    queue: Arc<Queue>,
    hub: Weak<Hub>,
}

impl Receiver {
    pub(crate) fn new(hub: &Arc<Hub>, route: Route) -> Self {
        Self { queue: hub.listen(route), hub: Arc::downgrade(hub) }
    }

    /// The next event, or `None` once the cache is gone and the queue is empty. Cancelling this loses
    /// no event.
    pub async fn recv(&self) -> Option<Event> {
        loop {
            let filled = self.queue.filled.listen();
            match self.poll() {
                Poll::Ready(event) => return event,
                Poll::Pending => filled.await,
            }
        }
    }

    /// [`recv`](Self::recv), for code that is not async.
    pub fn recv_blocking(&self) -> Option<Event> {
        block_on(self.recv())
    }

    /// [`recv_blocking`](Self::recv_blocking), which also gives `None` after `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Option<Event> {
        let Some(deadline) = Instant::now().checked_add(timeout) else {
            return self.recv_blocking();
        };
        loop {
            let filled = self.queue.filled.listen();
            match self.poll() {
                Poll::Ready(event) => return event,
                Poll::Pending => filled.wait_deadline(deadline)?,
            }
        }
    }

    /// The next event, if one is waiting.
    pub fn try_recv(&self) -> Option<Event> {
        self.queue.state.lock().remove(true)
    }

    /// How many events have found the queue full.
    pub fn dropped(&self) -> u64 {
        self.queue.state.lock().dropped
    }

    fn poll(&self) -> Poll<Option<Event>> {
        let mut state = self.queue.state.lock();
        match state.remove(true) {
            None if !state.closed => Poll::Pending,
            event => Poll::Ready(event),
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if let Some(hub) = self.hub.upgrade() {
            hub.unlisten(&self.queue);
        }
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("route", &self.queue.route).finish_non_exhaustive()
    }
}
