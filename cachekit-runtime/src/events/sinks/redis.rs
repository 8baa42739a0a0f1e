//! Events in a Redis stream.

use cachekit_backends::{Error, RedisBackend, RedisConfig};

use crate::events::{Event, Sink};

/// Adds each event to a Redis stream, as JSON in the field `event`. It has connections of its own.
///
/// Needs the `redis` feature.
///
/// ```no_run
/// # use cachekit::{Cache, events::{RedisStream, Route}};
/// let stream = RedisStream::new("redis://127.0.0.1").stream("shop:events").max_len(50_000);
/// let cache = Cache::builder().sink("stream", stream, Route::all()).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct RedisStream {
    redis: Result<RedisBackend, Error>,
    stream: String,
    max_len: u64,
}

impl RedisStream {
    /// Takes any URL or [`RedisConfig`] that [`CacheBuilder::redis`](crate::CacheBuilder::redis) does.
    pub fn new(config: impl Into<RedisConfig>) -> Self {
        let stream = "cachekit:events".to_owned();
        Self { redis: RedisBackend::new(config), stream, max_len: 100_000 }
    }

    /// The stream's key, to which no `key_prefix` is added. `cachekit:events` by default.
    pub fn stream(self, key: impl Into<String>) -> Self {
        Self { stream: key.into(), ..self }
    }

    /// How many of the newest events the stream keeps. 100,000 by default.
    pub fn max_len(self, events: u64) -> Self {
        Self { max_len: events, ..self }
    }

    fn checked(&self) -> Result<&RedisBackend, Error> {
        if self.max_len == 0 || i64::try_from(self.max_len).is_err() {
            return Err(Error::config("max_len", "must be at least 1, and less than 2^63"));
        }
        if self.stream.is_empty() {
            return Err(Error::config("stream", "must not be empty"));
        }
        self.redis.as_ref().map_err(Error::clone)
    }
}

impl Sink for RedisStream {
    fn open(&mut self) -> Result<(), Error> {
        self.checked().map(drop)
    }

    fn write(&mut self, events: &[Event]) -> Result<(), Error> {
        let lines: Vec<_> = events.iter().map(Event::to_json).collect();
        let append = self.checked()?.append_to_stream(&self.stream, self.max_len, "event", &lines);
        super::attempt("Redis", append)
    }
}
