//! Redis as a backend: one server, Sentinel or Cluster.

mod address;
mod channel;
mod cluster;
mod config;
mod deployment;
mod failure;
mod keys;
mod leases;
mod net;
mod scan;
mod scripts;
mod sentinel;
mod servers;
mod stamps;
mod stream;
mod wire;

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::future::{try_join, try_join_all};

pub use self::config::RedisConfig;
use self::{config::Shape, deployment::Deployment, stamps::Stamps, wire::command};
use crate::{Backend, Channel, Error, Leases, Reply, Scan, Server, Stamped, Stored, Token, Write};

/// A backend in Redis 6 or later, with leases, a change channel and scans.
///
/// Needs the `redis` feature.
///
/// It connects on first use, and again whenever a connection fails. It sets no deadline on a
/// command: the caller does, by dropping the future. Clones share the connections, which close
/// when the last clone and the last subscription are dropped.
///
/// ```
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// let backend = cachekit::backend::RedisBackend::new("redis://127.0.0.1:6379")?; // connects later
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone)]
pub struct RedisBackend {
    deployment: Arc<Deployment>,
    stamps: Arc<Stamps>,
    shape: Arc<Shape>,
}

impl RedisBackend {
    /// Checks `config`, which may be a URL, and reads any certificates. It needs no runtime and
    /// does not touch the network.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config), naming the setting and showing no password.
    pub fn new(config: impl Into<RedisConfig>) -> Result<Self, Error> {
        let settings = config.into().check()?;
        let shape = Arc::new(settings.shape.clone());
        Ok(Self { deployment: Arc::new(Deployment::new(settings)), stamps: Arc::default(), shape })
    }

    async fn read(&self, key: &str) -> Result<Option<Stored>, Error> {
        Ok(self.read_together(&[key]).await?.pop().flatten())
    }

    /// A value and the `stamps` that are on the same server, in one pipeline.
    async fn read_stamped(&self, key: &str, stamps: &[&str]) -> Result<Stamped, Error> {
        // The stamps go first, where the connection shares them among concurrent reads.
        let commands = [command("MGET", stamps), command("PTTL", &[key]), command("GET", &[key])];
        let asked = Instant::now();
        let [tokens, pttl, value] = self.deployment.run(key, commands).await?;
        let stamps = wire::array(tokens, stamps.len())?.iter().map(wire::token).collect();
        Ok(Stamped { stored: wire::stored(&pttl, value, asked)?, stamps })
    }

    /// Many values of one server in one pipeline, which costs far less than a pipeline for each.
    async fn read_together(&self, keys: &[&str]) -> Result<Vec<Option<Stored>>, Error> {
        let Some(first) = keys.first() else { return Ok(Vec::new()) };
        let mut pipeline = ::redis::Pipeline::with_capacity(keys.len() + 1);
        for key in keys {
            pipeline.add_command(command("PTTL", &[key]));
        }
        pipeline.add_command(command("MGET", keys));
        let asked = Instant::now();
        let mut replies = self.deployment.send(first, &pipeline).await?;
        wire::check_replies(&pipeline, &mut replies)?;
        let values = wire::array(replies.pop().unwrap_or_default(), keys.len())?;
        let lifetimes = wire::array(::redis::Value::Array(replies), keys.len())?;
        lifetimes.iter().zip(values).map(|(pttl, value)| wire::stored(pttl, value, asked)).collect()
    }

    /// A value and `stamps` that may each be on another server.
    async fn read_scattered(&self, key: &str, stamps: &[&str]) -> Result<Stamped, Error> {
        let stamps = try_join_all(stamps.iter().map(|&stamp| async move {
            let [values] = self.deployment.run(stamp, [command("MGET", &[stamp])]).await?;
            Ok(wire::array(values, 1)?.first().and_then(wire::token))
        }));
        let (stored, stamps) = try_join(self.read(key), stamps).await?;
        Ok(Stamped { stored, stamps })
    }
}

impl fmt::Debug for RedisBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBackend")
            .field("shape", &self.shape)
            .field("database", &self.deployment.database)
            .finish_non_exhaustive()
    }
}

// Reading, `set` and `delete` use no scripts, which an ACL may forbid.
impl Backend for RedisBackend {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        Box::pin(self.read(key))
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        Box::pin(async move {
            wire::check_size(bytes)?;
            let millis = ttl.map(wire::millis_down);
            if millis == Some(0) {
                return self.delete(key).await.map(drop);
            }
            let mut set = wire::sized_command("SET", &[key], bytes.len());
            set.arg(bytes).arg(millis.map(|millis| ("PX", millis)));
            // Before, so that the holder cannot commit over this value. After, because a lease
            // taken in between had a double check that did not see it.
            let end_lease = command("DEL", &[&keys::lease_of(key)]);
            self.deployment.run(key, [end_lease.clone(), set, end_lease]).await.map(drop)
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move {
            // The lease goes first, or its holder could commit between the two.
            let (end_lease, delete) =
                (command("DEL", &[&keys::lease_of(key)]), command("DEL", &[key]));
            let deleted = if self.deployment.is_sharded() {
                // In a moving slot a pipeline is repeated, and a second DEL would count nothing.
                self.deployment.run(key, [end_lease]).await?;
                let [deleted] = self.deployment.run(key, [delete]).await?;
                deleted
            } else {
                let [_, deleted] = self.deployment.run(key, [end_lease, delete]).await?;
                deleted
            };
            Ok(wire::integer(&deleted)? > 0)
        })
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move {
            // EXISTS would count a key of another type, which `get` reads as absent.
            let [kind] = self.deployment.run(key, [command("TYPE", &[key])]).await?;
            Ok(wire::text(&kind) == Some("string"))
        })
    }

    fn get_many<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, Vec<Option<Stored>>> {
        if self.deployment.is_sharded() {
            Box::pin(try_join_all(keys.iter().map(|key| self.get(key))))
        } else {
            Box::pin(self.read_together(keys))
        }
    }

    // Connections are multiplexed, so the concurrent default bodies of the other batches are
    // pipelined already.
    fn set_many<'a>(&'a self, writes: &'a [Write<'a>]) -> Reply<'a, ()> {
        // Only the last write of a key counts, and without the others order does not matter.
        let last: HashMap<_, _> = writes.iter().map(|write| (write.key, write)).collect();
        Box::pin(async move {
            let sets = last.into_values().map(|write| self.set(write.key, write.bytes, write.ttl));
            try_join_all(sets).await.map(drop)
        })
    }

    fn get_stamped<'a>(&'a self, key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped> {
        if self.deployment.is_sharded() || stamps.is_empty() {
            Box::pin(self.read_scattered(key, stamps))
        } else {
            Box::pin(self.read_stamped(key, stamps))
        }
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        Box::pin(self.stamps.keep(&self.deployment, stamps, life))
    }

    fn bytes_received(&self) -> u64 {
        self.deployment.dialer.received.load(Relaxed)
    }

    fn servers(&self) -> Reply<'_, Vec<Server>> {
        Box::pin(self.survey())
    }

    fn leases(&self) -> Option<&dyn Leases> {
        Some(self)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        Some(self)
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        Some(self)
    }
}
