//! The change channel, over Redis pub/sub.

use std::{
    future::pending,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::{StreamExt, future::select};
use redis::{
    Value,
    aio::{PubSub, PubSubSink, PubSubStream},
};
use tokio::{sync::mpsc, task::coop::unconstrained, time::sleep};

use super::{
    RedisBackend,
    address::Address,
    deployment::{Deployment, Topology},
    failure,
    net::{Task, Traffic},
    wire,
};
use crate::{Channel, Error, ErrorKind, Reply, Subscription};

const PING_INTERVAL: Duration = Duration::from_secs(1);

/// How far a subscriber may fall behind, in messages.
const BACKLOG: usize = 16_384;

impl Channel for RedisBackend {
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        Box::pin(async move {
            wire::check_size(message)?;
            let channel = self.channel_of(topic);
            let mut publish = wire::sized_command("PUBLISH", &[&channel], message.len());
            publish.arg(message);
            let pipeline = wire::pipeline([publish]);
            let replies = match &self.deployment.topology {
                Topology::Cluster(cluster) => cluster.send_anywhere(&channel, &pipeline).await?,
                _ => self.deployment.send(&channel, &pipeline).await?,
            };
            wire::accepted::<1>(&pipeline, replies).map(drop)
        })
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let channel = self.channel_of(topic);
            let candidates = match &self.deployment.topology {
                Topology::Server(address, _) => vec![address.clone()],
                Topology::Sentinel(sentinel) => vec![sentinel.primary().await?],
                Topology::Cluster(cluster) => cluster.rotation(),
            };
            let mut last_error = failure::unavailable("there is no server to subscribe to");
            for address in candidates {
                match self.deployment.dialer.subscribe(&address, &channel).await {
                    Ok((pubsub, traffic)) => {
                        let deployment = Arc::clone(&self.deployment);
                        let listener = Listener { deployment, address, traffic };
                        return Ok(Box::new(listener.start(pubsub)?) as _);
                    }
                    Err(error) if error.kind() == ErrorKind::Unavailable => last_error = error,
                    Err(error) => return Err(error),
                }
            }
            Err(last_error)
        })
    }
}

impl RedisBackend {
    /// Pub/sub ignores databases, so the name has to keep them apart.
    fn channel_of(&self, topic: &str) -> String {
        format!("{topic}:{}", self.deployment.database)
    }
}

struct Subscriber {
    messages: mpsc::Receiver<Vec<u8>>,
    end: Arc<OnceLock<Error>>,
    _listening: Task,
}

impl Subscription for Subscriber {
    fn next(&mut self) -> Reply<'_, Vec<u8>> {
        Box::pin(async move {
            self.messages.recv().await.ok_or_else(|| {
                let stopped = || failure::unavailable("the subscription's runtime shut down");
                self.end.get().cloned().unwrap_or_else(stopped)
            })
        })
    }
}

struct Listener {
    deployment: Arc<Deployment>,
    address: Address,
    traffic: Traffic,
}

impl Listener {
    /// Listens in a task, whether or not the subscriber does: the redis crate's queue has no bound.
    fn start(self, pubsub: PubSub) -> Result<Subscriber, Error> {
        let (sender, messages) = mpsc::channel(BACKLOG);
        let end = Arc::new(OnceLock::new());
        let cause = Arc::clone(&end);
        let listening = Task::spawn(async move {
            let (sink, stream) = pubsub.split();
            // Tokio's budget would let that queue fill faster than this task may empty it.
            let forwarding = pin!(unconstrained(self.forward(stream, &sender)));
            let (pinging, watching) = (pin!(self.ping(sink)), pin!(self.watch_primary()));
            let heartbeat = pin!(async { select(pinging, watching).await.factor_first().0 });
            let _ = cause.set(select(forwarding, heartbeat).await.factor_first().0);
        })?;
        Ok(Subscriber { messages, end, _listening: listening })
    }

    async fn forward(&self, mut stream: PubSubStream, sender: &mpsc::Sender<Vec<u8>>) -> Error {
        while let Some(message) = stream.next().await {
            if sender.try_send(message.get_payload_bytes().into()).is_err() {
                return self.ended("fell behind and lost messages");
            }
        }
        self.ended("lost its connection")
    }

    async fn ping(&self, mut sink: PubSubSink) -> Error {
        loop {
            sleep(PING_INTERVAL).await;
            // A refusal shows life too, and `forward` reports a closed connection.
            if self.traffic.wait_for(sink.ping::<Value>()).await.is_none() {
                return self.ended("went silent");
            }
        }
    }

    async fn watch_primary(&self) -> Error {
        match &self.deployment.topology {
            Topology::Sentinel(sentinel) => sentinel.until_replaced(&self.address).await,
            _ => pending().await,
        }
    }

    fn ended(&self, how: &str) -> Error {
        failure::unavailable(format!("the subscription to Redis at {} {how}", self.address))
    }
}
