//! The sinks that come with cachekit.

pub(super) mod file;
#[cfg(feature = "rabbitmq")]
pub(super) mod rabbitmq;
#[cfg(feature = "redis")]
pub(super) mod redis;

/// Runs one attempt of a sink that uses the network, within a deadline.
#[cfg(any(feature = "redis", feature = "rabbitmq"))]
fn attempt(
    server: &str,
    work: impl Future<Output = Result<(), crate::Error>> + Send,
) -> Result<(), crate::Error> {
    use std::time::{Duration, Instant};

    use crate::{
        Error, ErrorKind,
        executor::{Io, block_on},
    };

    const PATIENCE: Duration = Duration::from_secs(10);

    block_on(Io::get()?.until(Instant::now() + PATIENCE, work)).unwrap_or_else(|| {
        Err(Error::new(ErrorKind::Timeout, format!("{server} did not answer within {PATIENCE:?}")))
    })
}
