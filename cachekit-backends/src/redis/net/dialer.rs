//! Opening a socket and logging in.

use std::{
    io,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use redis::{
    AsyncConnectionConfig, RedisConnectionInfo,
    aio::{MultiplexedConnection, PubSub},
};

use super::{Connection, Traffic, within};
use crate::{
    Error,
    net::{Socket, open_tcp},
    redis::{address::Address, failure},
};

/// For the name lookup, TCP, TLS and the login together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(in crate::redis) enum Transport {
    Plain,
    #[cfg(feature = "tls")]
    Tls(crate::net::Tls),
}

#[derive(Clone)]
pub(in crate::redis) struct Dialer {
    pub transport: Transport,
    pub greeting: RedisConnectionInfo,
    /// The bytes that all its sockets have received.
    pub received: Arc<AtomicU64>,
}

impl Dialer {
    /// A connection for commands.
    pub async fn connect(&self, address: &Address) -> Result<Connection, Error> {
        within(CONNECT_TIMEOUT, address, async {
            let (socket, traffic) = self.open(address).await?;
            // The cache sets deadlines, knowing the size of each value.
            let config = AsyncConnectionConfig::new().set_response_timeout(None);
            let (commands, driver) =
                MultiplexedConnection::new_with_config(&self.greeting, socket, config)
                    .await
                    .map_err(|error| failure::of_login(address, &error))?;
            Connection::new(address.clone(), commands, driver, traffic)
        })
        .await
    }

    /// A connection that is subscribed to `channel`.
    pub async fn subscribe(
        &self,
        address: &Address,
        channel: &str,
    ) -> Result<(PubSub, Traffic), Error> {
        within(CONNECT_TIMEOUT, address, async {
            let (socket, traffic) = self.open(address).await?;
            let login = PubSub::new(&self.greeting, socket).await;
            let mut pubsub = login.map_err(|error| failure::of_login(address, &error))?;
            let subscribed = pubsub.subscribe(channel).await;
            subscribed.map_err(|error| failure::of_command(address, "SUBSCRIBE", &error))?;
            Ok((pubsub, traffic))
        })
        .await
    }

    async fn open(&self, address: &Address) -> Result<(Box<dyn Socket>, Traffic), Error> {
        let traffic = Traffic::default();
        match self.open_socket(address, &traffic).await {
            Ok(socket) => Ok((socket, traffic)),
            Err(error) => Err(failure::of_connect(address, error)),
        }
    }

    async fn open_socket(&self, to: &Address, traffic: &Traffic) -> io::Result<Box<dyn Socket>> {
        match to {
            Address::Tcp { host, port } => {
                let socket = traffic.watch(open_tcp(host, *port).await?, &self.received);
                match &self.transport {
                    Transport::Plain => Ok(Box::new(socket)),
                    #[cfg(feature = "tls")]
                    Transport::Tls(tls) => Ok(Box::new(tls.encrypt(host, socket).await?)),
                }
            }
            #[cfg(unix)]
            Address::Unix(path) => Ok(Box::new(
                traffic.watch(tokio::net::UnixStream::connect(path).await?, &self.received),
            )),
            #[cfg(not(unix))]
            Address::Unix(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}
