//! What the engine needs of a file format: ordered tables and transactions, with no rules of their
//! own about expiry or leases.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::sync::oneshot;

use super::Outcome;
use crate::{Stored, Subscription, Token, lifetime, topics::Topics};

/// A time on this host's wall clock, in nanoseconds since 1970. No other clock outlasts a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub i64);

impl Moment {
    pub fn now() -> Self {
        Self(nanoseconds(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()))
    }

    pub fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(nanoseconds(time.min(lifetime::LONGEST))))
    }

    pub fn until(self, later: Self) -> Duration {
        Duration::from_nanos(later.0.saturating_sub(self.0).try_into().unwrap_or(0))
    }

    pub fn is_before(self, expiry: Expiry) -> bool {
        expiry.is_none_or(|expires| self < expires)
    }
}

fn nanoseconds(time: Duration) -> i64 {
    time.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// `None` is never.
pub(crate) type Expiry = Option<Moment>;

pub(crate) struct Row {
    pub bytes: Vec<u8>,
    pub expires: Expiry,
}

impl Row {
    /// Call this as late as possible, so that time in a queue is not counted as remaining.
    pub fn if_live(self) -> Option<Stored> {
        let now = Moment::now();
        let remaining = self.expires.map(|expires| now.until(expires));
        now.is_before(self.expires).then_some(Stored { bytes: self.bytes, remaining })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub holder: Token,
    pub expires: Moment,
    pub awaited: bool,
}

/// The entries at one instant, expired ones included.
pub(crate) trait Snapshot {
    fn row(&self, key: &str) -> Outcome<Option<Row>>;

    fn expiry(&self, key: &str) -> Outcome<Option<Expiry>>;

    /// Visits the keys from `first` on, in the order of their bytes, while `visit` returns `true`.
    fn walk(&self, first: &str, visit: &mut dyn FnMut(&str, Expiry) -> bool) -> Outcome;
}

pub(crate) trait Transaction: Snapshot {
    fn put(&mut self, key: &str, bytes: &[u8], expires: Expiry) -> Outcome;

    fn remove(&mut self, key: &str) -> Outcome;

    fn lease(&self, key: &str) -> Outcome<Option<Lease>>;

    fn put_lease(&mut self, key: &str, lease: Lease) -> Outcome;

    fn remove_lease(&mut self, key: &str) -> Outcome;

    /// Records a message for other processes, if there can be any.
    fn log(&mut self, _topic: &str, _message: &[u8], _now: Moment) -> Outcome {
        Ok(())
    }

    /// Removes up to `limit` expired rows from each table. Returns the most that one table lost.
    fn sweep(&mut self, now: Moment, limit: usize) -> Outcome<usize>;

    /// The bytes in use, as a size limit counts them.
    fn size(&self) -> Outcome<u64>;
}

pub(crate) trait Reader: Send {
    fn read(&mut self, query: &mut dyn FnMut(&dyn Snapshot) -> Outcome) -> Outcome;
}

pub(crate) trait Writer: Send {
    /// Commits all that `edit` does, or nothing. With `sync`, returns once it is on the disk.
    fn write(
        &mut self,
        sync: bool,
        edit: &mut dyn FnMut(&mut dyn Transaction) -> Outcome,
    ) -> Outcome;
}

pub(crate) type Subscriber = oneshot::Sender<Outcome<Box<dyn Subscription>>>;

/// Brings messages to this process's subscribers.
pub(crate) trait Feed: Send + Sync {
    fn subscribe(&self, topic: &str, subscriber: Subscriber) -> Outcome;

    /// This handle has committed a message.
    fn published(&self, topic: &str, message: &[u8]);
}

/// The feed of a store that no other process has open.
impl Feed for Topics {
    fn subscribe(&self, topic: &str, subscriber: Subscriber) -> Outcome {
        let _ = subscriber.send(Ok(self.listen(topic)));
        Ok(())
    }

    fn published(&self, topic: &str, message: &[u8]) {
        self.send(topic, message);
    }
}

/// An open file.
pub(crate) struct Opened {
    pub readers: Vec<Box<dyn Reader>>,
    pub feed: Arc<dyn Feed>,
    /// Runs the feed until it is dropped.
    pub feeder: Option<Box<dyn Send + Sync>>,
    pub writer: Box<dyn Writer>,
    pub exclusive: bool,
}

impl Opened {
    pub fn exclusive(writer: Box<dyn Writer>, readers: Vec<Box<dyn Reader>>) -> Self {
        Self { readers, feed: Arc::new(Topics::default()), feeder: None, writer, exclusive: true }
    }
}
