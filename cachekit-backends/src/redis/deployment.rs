//! One way to send commands, whatever the shape of the deployment.

use std::sync::Arc;

use redis::{Cmd, Pipeline, Value};

use super::{
    address::Address,
    cluster::Cluster,
    config::{Settings, Shape},
    net::{Dialer, Pool},
    sentinel::Sentinel,
    wire,
};
use crate::Error;

pub(super) struct Deployment {
    pub topology: Topology,
    pub dialer: Dialer,
    pub database: u32,
}

pub(super) enum Topology {
    Server(Address, Pool),
    Sentinel(Sentinel),
    Cluster(Cluster),
}

impl Deployment {
    pub fn new(settings: Settings) -> Self {
        let Settings { transport, database, connections, .. } = settings;
        let greeting = settings.credentials.greeting(database);
        let dialer = Dialer { transport: transport.clone(), greeting, received: Arc::default() };
        let topology = match settings.shape {
            Shape::Server(address) => {
                Topology::Server(address.clone(), Pool::to(address, &dialer, connections))
            }
            Shape::Cluster(seeds) => {
                Topology::Cluster(Cluster::new(seeds, dialer.clone(), connections))
            }
            Shape::Sentinel { master_name: name, sentinels } => {
                let greeting = settings.sentinel_credentials.greeting(0);
                let asker = Dialer { transport, greeting, received: Arc::default() };
                Topology::Sentinel(Sentinel::new(
                    name,
                    sentinels,
                    &asker,
                    dialer.clone(),
                    connections,
                ))
            }
        };
        Self { topology, dialer, database }
    }

    /// Whether keys may be on different servers, so that one command cannot name several.
    pub fn is_sharded(&self) -> bool {
        matches!(self.topology, Topology::Cluster(_))
    }

    /// The replies to `pipeline`, refusals among them. In a Cluster all its keys must be in the slot
    /// of `key`. It must be safe to repeat.
    pub async fn send(&self, key: &str, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let pool = match &self.topology {
            Topology::Server(_, pool) => pool,
            Topology::Sentinel(sentinel) => &sentinel.commands,
            // Boxed, so that the future of a single server stays small.
            Topology::Cluster(cluster) => return Box::pin(cluster.send(key, pipeline)).await,
        };
        pool.send(key, pipeline).await
    }

    /// As [`send`](Self::send), but any refusal is an error.
    pub async fn run<const N: usize>(
        &self,
        key: &str,
        commands: [Cmd; N],
    ) -> Result<[Value; N], Error> {
        let pipeline = wire::pipeline(commands);
        wire::accepted(&pipeline, self.send(key, &pipeline).await?)
    }
}
