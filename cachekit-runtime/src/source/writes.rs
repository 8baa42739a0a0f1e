//! When writes reach the source of truth.

use std::time::Duration;

use cachekit_backends::Error;

use crate::units::IntoDuration;

const DEFAULT_BATCH: usize = 1000;
const DEFAULT_INTERVAL: Duration = Duration::from_millis(100);
const DEFAULT_QUEUE: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Strategy {
    Through,
    Back,
    Behind,
}

/// When writes reach a cache's [source of truth](crate::CacheBuilder::source).
///
/// The two deferred strategies lose what is still queued if the process dies. Call
/// [`shutdown`](crate::Cache::shutdown) before it exits.
///
/// ```
/// # use cachekit::{Cache, Writes, backend::MemoryBackend};
/// let writes = Writes::behind().batch_size(500).interval("50ms");
/// let cache = Cache::builder().source(MemoryBackend::new()).writes(writes).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Writes {
    strategy: Strategy,
    batch_size: Option<usize>,
    interval: Option<Result<Duration, String>>,
    queue_limit: Option<usize>,
}

/// The settings of a queue, checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deferral {
    pub(crate) batch_size: usize,
    /// `None` for write-back, which waits until it has to write.
    pub(crate) interval: Option<Duration>,
    pub(crate) queue_limit: usize,
}

impl Writes {
    fn new(strategy: Strategy) -> Self {
        Self { strategy, batch_size: None, interval: None, queue_limit: None }
    }

    /// Each write is in the store before it returns. This is the default.
    pub fn through() -> Self {
        Self::new(Strategy::Through)
    }

    /// Writes stay in this process until the queue is full, or until a flush.
    pub fn back() -> Self {
        Self::new(Strategy::Back)
    }

    /// Writes are queued, and stored once there is a batch of them or the oldest has waited for the
    /// interval.
    pub fn behind() -> Self {
        Self::new(Strategy::Behind)
    }

    /// How many queued writes go to the store together. 1,000 by default.
    pub fn batch_size(self, writes: usize) -> Self {
        Self { batch_size: Some(writes), ..self }
    }

    /// How long a write waits for its batch under write-behind. 100 ms by default.
    pub fn interval(self, interval: impl IntoDuration) -> Self {
        Self { interval: Some(interval.into_duration()), ..self }
    }

    /// How many keys may be queued before writers wait for room. 100,000 by default.
    pub fn queue_limit(self, keys: usize) -> Self {
        Self { queue_limit: Some(keys), ..self }
    }

    /// `None` for write-through.
    pub(crate) fn check(self) -> Result<Option<Deferral>, Error> {
        let sizes = [("batch_size", self.batch_size), ("queue_limit", self.queue_limit)];
        for (setting, size) in sizes {
            match (size, self.strategy) {
                (Some(0), _) => return Err(Error::config(setting, "must be at least 1")),
                (Some(_), Strategy::Through) => {
                    return Err(Error::config(setting, "write-through has no queue"));
                }
                _ => {}
            }
        }
        let interval =
            self.interval.transpose().map_err(|problem| Error::config("interval", problem))?;
        if interval.is_some() && self.strategy != Strategy::Behind {
            return Err(Error::config("interval", "only write-behind has one"));
        }
        Ok((self.strategy != Strategy::Through).then(|| Deferral {
            batch_size: self.batch_size.unwrap_or(DEFAULT_BATCH),
            interval: (self.strategy == Strategy::Behind)
                .then(|| interval.unwrap_or(DEFAULT_INTERVAL)),
            queue_limit: self.queue_limit.unwrap_or(DEFAULT_QUEUE),
        }))
    }
}
