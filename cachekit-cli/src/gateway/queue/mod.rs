//! Requests over RabbitMQ. A message is an HTTP request in another envelope, so it reaches the same routes
//! under the same roles.

mod lane;
mod message;

use std::{
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use clap::Args;
use futures_util::{StreamExt, future::try_join_all};
use lapin::{
    Channel, Connection, DefaultConnectionBuilder,
    message::Delivery,
    options::{BasicQosOptions, QueueDeclareOptions},
    tcp::OwnedTLSConfig,
    types::{FieldTable, ShortString},
    uri::{AMQPScheme, AMQPUri},
};
use tokio::sync::mpsc;

use self::lane::Lane;
use super::{http::Api, meters::Protocol, service::Gateway};
use crate::failure::{Failure, Result};

/// Requests with one reply queue share a lane, where they run in order.
const LANES: usize = 16;
const RETRY: Duration = Duration::from_secs(1);
const CONNECT_MILLIS: u64 = 5000;

#[derive(Args)]
#[command(next_help_heading = "Requests over RabbitMQ")]
pub struct Settings {
    /// Take requests from this broker too
    #[arg(long, value_name = "URL", env = "CACHEKIT_AMQP_URL", hide_env_values = true)]
    amqp: Option<String>,
    /// The queue, which is declared if it is missing
    #[arg(long, value_name = "NAME", default_value = "cachekit.requests", requires = "amqp")]
    amqp_queue: String,
    /// Take no more requests while this many are unanswered
    #[arg(long, value_name = "COUNT", default_value = "64", requires = "amqp", value_parser = clap::value_parser!(u16).range(1..))]
    amqp_high_water: u16,
    /// A PEM file of authorities that amqps:// trusts besides the system's
    #[arg(long, value_name = "FILE", requires = "amqp")]
    amqp_ca: Option<PathBuf>,
}

pub struct Queue {
    uri: AMQPUri,
    name: ShortString,
    high_water: u16,
    authorities: Option<String>,
}

impl Settings {
    pub fn check(&self) -> Result<Option<Queue>> {
        let Some(url) = self.amqp.as_ref().filter(|url| !url.trim().is_empty()) else {
            return Ok(None);
        };
        // A `/` in a password would make the rest of it a virtual host, which errors quote.
        let is_sound = |_: &AMQPUri| !url.splitn(4, '/').nth(3).unwrap_or_default().contains('@');
        let mut uri = url.parse().ok().filter(is_sound).ok_or_else(|| {
            Failure::usage("--amqp: expected amqp[s]://user:password@host:port/vhost, each part percent-encoded")
        })?;
        uri.query.connection_timeout.get_or_insert(CONNECT_MILLIS);
        if self.amqp_ca.is_some() && uri.scheme != AMQPScheme::AMQPS {
            return Err(Failure::usage("--amqp-ca needs an amqps:// URL"));
        }
        let name = ShortString::try_new(&*self.amqp_queue).ok().filter(|name| !name.is_empty());
        let read = |path: &PathBuf| {
            std::fs::read_to_string(path).map_err(|cause| Failure::file(path, cause))
        };
        Ok(Some(Queue {
            uri,
            name: name.ok_or_else(|| Failure::usage("--amqp-queue has 1 to 255 bytes"))?,
            high_water: self.amqp_high_water,
            authorities: self.amqp_ca.as_ref().map(read).transpose()?,
        }))
    }
}

impl Queue {
    /// Connects again after any failure, until the gateway stops.
    pub async fn serve(self, gateway: Arc<Gateway>, api: Api) {
        let mut reported = String::new();
        while let Some(connected) = gateway.stopping.run_until_cancelled(self.connect()).await {
            let outcome = async {
                let (connection, channel) = connected?;
                reported.clear();
                let _open = gateway.meters.open(Protocol::Amqp);
                let consumed = self.consume(&gateway, &api, &connection, &channel).await;
                let _maybe_broken = connection.close(200, ShortString::default()).await;
                consumed
            };
            if let Err(cause) = outcome.await
                && std::mem::replace(&mut reported, cause.to_string()) != reported
            {
                tracing::warn!("RabbitMQ: {cause}; trying again");
            }
            gateway.stopping.run_until_cancelled(tokio::time::sleep(RETRY)).await;
        }
    }

    async fn connect(&self) -> lapin::Result<(Connection, Channel)> {
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.authorities.clone() };
        let connection = DefaultConnectionBuilder::new()?
            .with_uri(self.uri.clone())
            .with_tls_config(tls)
            .connect()
            .await?;
        let declare = async |passive| {
            let (channel, options) = (
                connection.create_channel().await?,
                QueueDeclareOptions { passive, durable: true, ..Default::default() },
            );
            channel
                .queue_declare(self.name.clone(), options, FieldTable::default())
                .await
                .map(|_| channel)
        };
        // One that is there may have arguments of its own, which a declaration would have to repeat.
        let channel = match declare(true).await {
            Ok(channel) => channel,
            Err(_) => declare(false).await?,
        };
        channel.basic_qos(self.high_water, BasicQosOptions::default()).await?;
        Ok((connection, channel))
    }

    /// What is unacknowledged when it ends goes back to the queue.
    async fn consume(
        &self,
        gateway: &Gateway,
        api: &Api,
        connection: &Connection,
        channel: &Channel,
    ) -> lapin::Result<()> {
        let consumer = channel.basic_consume(
            self.name.clone(),
            ShortString::default(),
            Default::default(),
            FieldTable::default(),
        );
        let mut deliveries = consumer.await?;
        tracing::info!("taking requests from the queue {}", self.name);
        // The high-water mark bounds them.
        let (senders, lanes): (Vec<_>, Vec<_>) =
            (0..LANES).map(|_| mpsc::unbounded_channel::<Delivery>()).unzip();
        let sort = async move {
            let hasher = RandomState::new();
            while let Some(Some(delivery)) =
                gateway.stopping.run_until_cancelled(deliveries.next()).await
            {
                let delivery = delivery?;
                let lane = hasher
                    .hash_one(delivery.properties.reply_to().as_ref().map(ShortString::as_str));
                let _lane_has_failed = senders[lane as usize % LANES].send(delivery);
            }
            Ok(())
        };
        let work = try_join_all(lanes.into_iter().map(async |mut deliveries| {
            let mut lane = Lane { api, connection, replies: None };
            while let Some(delivery) =
                deliveries.recv().await.filter(|_| !gateway.stopping.is_cancelled())
            {
                lane.answer(delivery).await?;
            }
            lapin::Result::Ok(())
        }));
        tokio::try_join!(sort, work).map(drop)
    }
}
