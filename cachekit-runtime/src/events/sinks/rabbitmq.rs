//! Events in a RabbitMQ exchange.

use std::{fmt, fs, path::PathBuf};

use cachekit_backends::{Error, ErrorKind};
use lapin::{
    BasicProperties, Channel, Connection, DefaultConnectionBuilder, ExchangeKind,
    options::{BasicPublishOptions, ConfirmSelectOptions, ExchangeDeclareOptions},
    tcp::OwnedTLSConfig,
    types::{FieldTable, ShortString},
    uri::{AMQPScheme, AMQPUri},
};

use crate::{
    events::{Event, Sink},
    names,
};

const PERSISTENT: u8 = 2;
const CONNECT_MILLIS: u64 = 5000;

/// Publishes each event to a durable topic exchange, as persistent JSON, and waits until the broker
/// confirms it. The routing key is `KIND.NAMESPACE`, or `KIND` for an event with no namespace.
///
/// Needs the `rabbitmq` feature.
///
/// ```no_run
/// # use cachekit::{Cache, events::{RabbitMq, Route}};
/// let broker = RabbitMq::new("amqp://shop:password@127.0.0.1/%2f").exchange("shop.cache");
/// let cache = Cache::builder().sink("broker", broker, Route::all()).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
#[must_use]
pub struct RabbitMq {
    uri: Option<AMQPUri>,
    exchange: String,
    ca_file: Option<PathBuf>,
    /// What that file held when the sink was opened.
    authorities: Option<String>,
    session: Option<(Connection, Channel)>,
}

impl RabbitMq {
    /// Takes an `amqp://` or `amqps://` URL. It connects at the first event, and again after a failure.
    pub fn new(url: impl AsRef<str>) -> Self {
        // A `/` in a password would make the rest of it a virtual host, which errors quote.
        let after_host = url.as_ref().splitn(4, '/').nth(3).unwrap_or_default();
        Self {
            uri: url.as_ref().parse().ok().filter(|_| !after_host.contains('@')),
            exchange: "cachekit.events".to_owned(),
            ca_file: None,
            authorities: None,
            session: None,
        }
    }

    /// The exchange, which is declared if it is missing. `cachekit.events` by default.
    pub fn exchange(self, name: impl Into<String>) -> Self {
        Self { exchange: name.into(), ..self }
    }

    /// A PEM file of authorities that `amqps://` trusts besides the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    fn checked(&self) -> Result<(AMQPUri, ShortString), Error> {
        let form = "expected amqp[s]://user:password@host:port/vhost, each part percent-encoded";
        let mut uri = self.uri.clone().ok_or_else(|| Error::config("url", form))?;
        uri.query.connection_timeout.get_or_insert(CONNECT_MILLIS);
        if self.ca_file.is_some() && uri.scheme != AMQPScheme::AMQPS {
            return Err(Error::config("ca", "it needs an amqps:// URL"));
        }
        let exchange = ShortString::try_new(&*self.exchange)
            .ok()
            .filter(|name| !name.is_empty() && !name.as_str().contains(char::is_control));
        let problem = "must be 1 to 255 bytes, with no control character";
        Ok((uri, exchange.ok_or_else(|| Error::config("exchange", problem))?))
    }

    async fn connect(
        &self,
        uri: AMQPUri,
        exchange: &ShortString,
    ) -> lapin::Result<(Connection, Channel)> {
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.authorities.clone() };
        let builder = DefaultConnectionBuilder::new()?.with_uri(uri).with_tls_config(tls);
        let connection = builder.connect().await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare(exchange.clone(), ExchangeKind::Topic, durable, FieldTable::default())
            .await?;
        Ok((connection, channel))
    }

    async fn publish(&mut self, events: &[Event]) -> Result<(), Error> {
        let (uri, exchange) = self.checked()?;
        // Put back only after a success, so that any failure or timeout leads to a new connection.
        let (connection, channel) = match self.session.take() {
            Some(session) if session.1.status().connected() => session,
            _ => self.connect(uri, &exchange).await.map_err(unavailable)?,
        };
        let properties = BasicProperties::default()
            .with_content_type(ShortString::truncated("application/json"))
            .with_delivery_mode(PERSISTENT);
        let mut confirms = Vec::with_capacity(events.len());
        for event in events {
            let (options, body) = (BasicPublishOptions::default(), event.to_json());
            let (exchange, key, properties) =
                (exchange.clone(), routing_key(event), properties.clone());
            let sent = channel.basic_publish(exchange, key, options, body.as_bytes(), properties);
            confirms.push(sent.await.map_err(unavailable)?);
        }
        for confirm in confirms {
            if !confirm.await.map_err(unavailable)?.is_ack() {
                return Err(Error::new(ErrorKind::Rejected, "RabbitMQ refused an event"));
            }
        }
        self.session = Some((connection, channel));
        Ok(())
    }
}

fn routing_key(event: &Event) -> ShortString {
    let kind = event.kind.name();
    ShortString::truncated(match &event.namespace {
        Some(namespace) => format!("{kind}.{}", names::escape(namespace).replace('.', "%2E")),
        None => kind.to_owned(),
    })
}

fn unavailable(cause: lapin::Error) -> Error {
    Error::caused(ErrorKind::Unavailable, "RabbitMQ", cause)
}

impl Sink for RabbitMq {
    fn open(&mut self) -> Result<(), Error> {
        self.checked()?;
        if let Some(path) = &self.ca_file {
            let pem = fs::read_to_string(path)
                .map_err(|cause| Error::caused(ErrorKind::Config, "ca", cause))?;
            if !pem.contains("-----BEGIN CERTIFICATE-----") {
                return Err(Error::config("ca", "the file holds no certificate"));
            }
            self.authorities = Some(pem);
        }
        Ok(())
    }

    fn write(&mut self, events: &[Event]) -> Result<(), Error> {
        super::attempt("RabbitMQ", self.publish(events))
    }
}

impl fmt::Debug for RabbitMq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RabbitMq").field("exchange", &self.exchange).finish_non_exhaustive()
    }
}
