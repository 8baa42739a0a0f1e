//! Opening a socket and logging in.

use std::{
    io,
    net::IpAddr,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use redis::{Pipeline, RedisConnectionInfo, Value, aio::PubSub};

use super::{
    Connection, Traffic,
    detachable::{Detachable, Switch, Twin},
    exchange::Exchange,
    line::Line,
    within,
};
use crate::{
    Error,
    net::{Socket, open_tcp},
    redis::{address::Address, failure, wire},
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
            let (traffic, switch) = (Traffic::default(), Switch::default());
            let (socket, is_local) = self.open(address, &traffic, &switch).await?;
            let line = Line::new(Exchange::new(socket, switch), is_local);
            let connection = Connection::new(address.clone(), line, traffic)?;
            self.log_in(&connection).await?;
            Ok(connection)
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
            let traffic = Traffic::default();
            let (socket, _) = self.open(address, &traffic, &Switch::default()).await?;
            let login = PubSub::new(&self.greeting, socket).await;
            let mut pubsub = login.map_err(|error| failure::of_login(address, &error))?;
            let subscribed = pubsub.subscribe(channel).await;
            subscribed.map_err(|error| failure::of_command(address, "SUBSCRIBE", &error))?;
            Ok((pubsub, traffic))
        })
        .await
    }

    async fn log_in(&self, connection: &Connection) -> Result<(), Error> {
        let mut login = Pipeline::new();
        if let Some(password) = self.greeting.password() {
            login.cmd("AUTH").arg(self.greeting.username()).arg(password);
        }
        if self.greeting.db() != 0 {
            login.cmd("SELECT").arg(self.greeting.db());
        }
        for (command, reply) in login.cmd_iter().zip(connection.send(&login).await?) {
            if let Value::ServerError(refusal) = reply {
                let is_auth = wire::name(command) == b"AUTH";
                return Err(failure::of_login_reply(connection.address(), is_auth, &refusal));
            }
        }
        Ok(())
    }

    /// The socket, and whether its other end is on this host.
    async fn open(
        &self,
        address: &Address,
        traffic: &Traffic,
        switch: &Switch,
    ) -> Result<(Box<dyn Socket>, bool), Error> {
        let opening = async {
            io::Result::Ok(match address {
                Address::Tcp { host, port } => {
                    let socket = open_tcp(host, *port).await?;
                    let is_local =
                        is_this_host(socket.local_addr()?.ip(), socket.peer_addr()?.ip());
                    let socket = self.equip(socket, traffic, switch);
                    match &self.transport {
                        Transport::Plain => (socket, is_local),
                        #[cfg(feature = "tls")]
                        Transport::Tls(tls) => {
                            (Box::new(tls.encrypt(host, socket).await?) as _, is_local)
                        }
                    }
                }
                #[cfg(unix)]
                Address::Unix(path) => (
                    self.equip(tokio::net::UnixStream::connect(path).await?, traffic, switch),
                    true,
                ),
                #[cfg(not(unix))]
                Address::Unix(_) => return Err(io::ErrorKind::Unsupported.into()),
            })
        };
        opening.await.map_err(|error| failure::of_connect(address, error))
    }

    fn equip(
        &self,
        socket: impl Twin + 'static,
        traffic: &Traffic,
        switch: &Switch,
    ) -> Box<dyn Socket> {
        Box::new(traffic.watch(Detachable::new(socket, switch), &self.received))
    }
}

fn is_this_host(own: IpAddr, peer: IpAddr) -> bool {
    peer == own || peer.to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_peer_on_this_host_is_local() {
        let is_local =
            |own: &str, peer: &str| is_this_host(own.parse().unwrap(), peer.parse().unwrap());
        assert!(is_local("127.0.0.1", "127.0.0.2"));
        assert!(is_local("192.0.2.1", "192.0.2.1"));
        assert!(!is_local("192.0.2.1", "192.0.2.2"));
    }
}
