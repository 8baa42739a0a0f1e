//! Trying out all that a cache needs of its stores.

use std::time::{Duration, Instant};

use cachekit_backends::{Backend, Error, ErrorKind, Server, Token};

use super::inspector::Inspector;
use crate::{
    executor::Io,
    join::join_all,
    remote::{
        link::contain_panic,
        message::{Message, Verb},
        tiers::scanner_of,
    },
};

const READS: usize = 9;
const LEASE: Duration = Duration::from_secs(1);

/// How one store did. If it was not reached, every result has that error.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Examination {
    /// Whether it is the source of truth, and not a tier.
    pub is_source: bool,
    /// What it says of itself, if anything.
    pub servers: Vec<Server>,
    /// The median time of a small read.
    pub latency: Result<Duration, Error>,
    /// Whether a lease could be taken and released. In Redis that takes scripts.
    pub leases: Result<(), Error>,
    /// Whether a message on the change channel came back.
    pub channel: Result<(), Error>,
    /// Whether keys could be listed.
    pub scan: Result<(), Error>,
}

impl Inspector {
    /// Tries each shared tier, and then the source of truth. It changes no entry.
    pub async fn examine(&self) -> Vec<Examination> {
        let stores = self.stores();
        join_all(stores.map(|(backend, is_source)| self.examine_store(&**backend, is_source))).await
    }

    async fn examine_store(&self, backend: &dyn Backend, is_source: bool) -> Examination {
        let token = Token::random();
        let probe = format!("{}cachekit:probe:{token}", self.store().settings.key_prefix);
        let latency = self.attempt(latency(backend, &probe)).await;
        if let Err(cause) = &latency {
            let [leases, channel, scan] = [(); 3].map(|()| Err(cause.clone()));
            return Examination { is_source, servers: Vec::new(), latency, leases, channel, scan };
        }
        let leases = async {
            let leases =
                backend.leases().ok_or_else(|| Error::config("backend", "it has no leases"))?;
            leases.acquire(&probe, token, LEASE).await?;
            leases.release(&probe, token).await.map(drop)
        };
        let echo = async {
            let channel = backend
                .channel()
                .ok_or_else(|| Error::config("backend", "it has no change channel"))?;
            // On the real topic, which is what access rules name. Nobody waits for this lease.
            let topic = self.store().names.topic();
            let message = Message { sender: token, verb: Verb::Done, name: &probe }.to_bytes();
            let mut subscription = channel.subscribe(&topic).await?;
            channel.publish(&topic, &message).await?;
            while subscription.next().await? != message {}
            Ok(())
        };
        let scan = async { scanner_of(backend)?.scan(&probe, None, 1).await.map(drop) };
        Examination {
            is_source,
            servers: self.attempt(async { backend.servers().await }).await.unwrap_or_default(),
            latency,
            leases: self.attempt(leases).await,
            channel: self.attempt(echo).await,
            scan: self.attempt(scan).await,
        }
    }

    /// Past the breaker, which would hide the cause.
    async fn attempt<T: Send>(
        &self,
        probe: impl Future<Output = Result<T, Error>> + Send,
    ) -> Result<T, Error> {
        let patience = self.patience();
        let outcome = Io::get()?.until(Instant::now() + patience, contain_panic(probe)).await;
        outcome.ok_or_else(|| {
            Error::new(ErrorKind::Timeout, format!("no answer within {patience:?}"))
        })?
    }
}

async fn latency(backend: &dyn Backend, key: &str) -> Result<Duration, Error> {
    let mut times = [Duration::ZERO; READS];
    for time in &mut times {
        let began = Instant::now();
        backend.get(key).await?;
        *time = began.elapsed();
    }
    times.sort_unstable();
    Ok(times[READS / 2])
}
