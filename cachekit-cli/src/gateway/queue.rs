//! Requests over RabbitMQ. A message is an HTTP request in another envelope, so it reaches the same routes
//! under the same roles.

use std::{
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use axum::{
    body::{Body, to_bytes},
    http::{Request, header},
    response::Response,
};
use clap::Args;
use futures_util::{StreamExt, future::try_join_all};
use lapin::{
    BasicProperties, Channel, Connection, DefaultConnectionBuilder,
    message::Delivery,
    options::{BasicQosOptions, QueueDeclareOptions},
    tcp::OwnedTLSConfig,
    types::{AMQPValue, FieldTable, ShortString},
    uri::{AMQPScheme, AMQPUri},
};
use tokio::sync::mpsc;

use super::{
    http::{self, Api},
    limits::{self, HEAD_BYTES, REPLY_BYTES},
    meters::Protocol,
    refusal::{self, Cause, invalid},
    service::Gateway,
};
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
                let consumed = self.consume(&gateway, &api, &channel).await;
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
        channel.confirm_select(Default::default()).await?;
        channel.basic_qos(self.high_water, BasicQosOptions::default()).await?;
        Ok((connection, channel))
    }

    /// What is unacknowledged when it ends goes back to the queue.
    async fn consume(&self, gateway: &Gateway, api: &Api, channel: &Channel) -> lapin::Result<()> {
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
        let work = try_join_all(lanes.into_iter().map(async |mut lane| {
            while let Some(delivery) =
                lane.recv().await.filter(|_| !gateway.stopping.is_cancelled())
            {
                answer(api, channel, delivery).await?;
            }
            lapin::Result::Ok(())
        }));
        tokio::try_join!(sort, work).map(drop)
    }
}

/// A request is acknowledged only once the broker has its reply.
async fn answer(api: &Api, channel: &Channel, mut delivery: Delivery) -> lapin::Result<()> {
    let response = match request_of(&delivery.properties, std::mem::take(&mut delivery.data)) {
        Ok(request) => api.answer(Protocol::Amqp, None, request).await,
        Err(refusal) => http::refusal(refusal),
    };
    let Some(reply_queue) = delivery.properties.reply_to().clone() else {
        // With nobody to tell, a failed request goes to the queue's dead-letter exchange, if it has one.
        if response.status().is_success() {
            return delivery.ack(Default::default()).await.map(drop);
        }
        tracing::warn!("a request with no reply queue was refused with {}", response.status());
        return delivery.reject(Default::default()).await.map(drop);
    };
    let (mut properties, body) = message_of(response).await;
    if let Some(id) = delivery.properties.correlation_id() {
        properties = properties.with_correlation_id(id.clone());
    }
    channel
        .basic_publish(ShortString::default(), reply_queue, Default::default(), &body, properties)
        .await?
        .await?;
    delivery.ack(Default::default()).await.map(drop)
}

fn request_of(properties: &BasicProperties, body: Vec<u8>) -> refusal::Result<Request<Body>> {
    let text = |wanted: &str| {
        let mut headers = properties.headers().iter().flat_map(FieldTable::inner);
        match headers.find(|(name, _)| name.as_str().eq_ignore_ascii_case(wanted))?.1 {
            AMQPValue::LongString(text) => Some(text.as_bytes()),
            AMQPValue::ShortString(text) => Some(text.as_str().as_bytes()),
            _ => None,
        }
    };
    let (method, path) = text("method")
        .zip(text("path"))
        .ok_or_else(|| invalid("a request needs the headers method and path"))?;
    let mut request = Request::builder().method(method).uri(path);
    let content_type =
        properties.content_type().as_ref().map(|it| ("content-type", it.as_str().as_bytes()));
    let headers = ["x-api-key", "authorization", "accept"]
        .into_iter()
        .filter_map(|name| Some((name, text(name)?)));
    let mut bytes = path.len();
    for (name, value) in headers.chain(content_type) {
        (request, bytes) = (request.header(name, value), bytes + value.len());
    }
    if bytes > HEAD_BYTES {
        return Err(Cause::TooLarge.because("the headers are past the limit of 16 KiB"));
    }
    request
        .body(body.into())
        .map_err(|cause| invalid(format_args!("the request's headers: {cause}")))
}

async fn message_of(response: Response) -> (BasicProperties, Vec<u8>) {
    let (head, body) = response.into_parts();
    let Ok(body) = to_bytes(body, REPLY_BYTES).await else {
        return Box::pin(message_of(http::refusal(limits::reply_too_large()))).await;
    };
    let mut headers = FieldTable::default();
    headers
        .insert(ShortString::truncated("status"), AMQPValue::LongInt(head.status.as_u16().into()));
    let mut properties = BasicProperties::default().with_headers(headers);
    if let Some(content_type) =
        head.headers.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok())
    {
        properties = properties.with_content_type(ShortString::truncated(content_type));
    }
    (properties, body.into())
}
