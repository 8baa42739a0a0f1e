//! Opening a socket and logging in.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{Arc, atomic::AtomicU64},
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::timeout,
};
use tokio_postgres::{
    AsyncMessage, Client, Notification,
    tls::{ChannelBinding, TlsConnect, TlsStream},
};

use super::{
    config::{Address, Settings},
    failure,
};
use crate::{
    Error, ErrorKind,
    net::{Socket, Task, Traffic, open_tcp, runtime},
};

pub(super) struct Dialer {
    pub settings: Settings,
    /// The bytes that the pool's sockets have received.
    pub received: Arc<AtomicU64>,
}

/// A connection that is logged in. Dropping it closes the socket.
pub(super) struct Session {
    pub client: Client,
    pub traffic: Traffic,
    _driver: Task,
}

impl Dialer {
    /// A session for statements.
    pub async fn connect(&self) -> Result<Session, Error> {
        self.open(&self.received, |_| true).await
    }

    /// A session that hands notifications to `deliver`, and closes when that returns `false`.
    pub async fn listen(
        &self,
        deliver: impl FnMut(Notification) -> bool + Send + 'static,
    ) -> Result<Session, Error> {
        // Heartbeats must not pass for an answer on its way.
        self.open(&Arc::default(), deliver).await
    }

    async fn open(
        &self,
        received: &Arc<AtomicU64>,
        mut deliver: impl FnMut(Notification) -> bool + Send + 'static,
    ) -> Result<Session, Error> {
        // A timer panics outside a runtime.
        runtime()?;
        let Settings { address, login, connect_timeout, .. } = &self.settings;
        let cannot = format!("cannot connect to PostgreSQL at {address}");
        let traffic = Traffic::default();
        let logging_in = async {
            let socket = open_socket(address).await;
            let socket =
                socket.map_err(|error| Error::caused(ErrorKind::Unavailable, &cannot, error))?;
            let socket = Box::new(traffic.watch(socket, received));
            let session = login.connect_raw(Stream(socket), Handshake(&self.settings)).await;
            session.map_err(|error| failure::of(error).context(&cannot))
        };
        let late =
            |_| failure::unavailable(format!("{cannot}: no answer within {connect_timeout:?}"));
        let (client, mut wire) = timeout(*connect_timeout, logging_in).await.map_err(late)??;
        let driver = Task::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| wire.poll_message(cx)).await {
                if let AsyncMessage::Notification(notification) = message
                    && !deliver(notification)
                {
                    break;
                }
            }
        })?;
        Ok(Session { client, traffic, _driver: driver })
    }
}

async fn open_socket(address: &Address) -> io::Result<Box<dyn Socket>> {
    match address {
        Address::Tcp { host, port } => Ok(Box::new(open_tcp(host, *port).await?)),
        #[cfg(unix)]
        Address::Unix(path) => Ok(Box::new(tokio::net::UnixStream::connect(path).await?)),
        #[cfg(not(unix))]
        Address::Unix(_) => Err(io::ErrorKind::Unsupported.into()),
    }
}

struct Handshake<'a>(&'a Settings);

impl<'a> TlsConnect<Stream> for Handshake<'a> {
    type Stream = Stream;
    type Error = io::Error;
    type Future = BoxFuture<'a, io::Result<Stream>>;

    fn connect(self, socket: Stream) -> Self::Future {
        Box::pin(async move {
            let (Address::Tcp { host, .. }, Some(tls)) = (&self.0.address, &self.0.tls) else {
                return Err(io::Error::other("TLS is off"));
            };
            Ok(Stream(Box::new(tls.encrypt(host, socket.0).await?)))
        })
    }
}

/// A socket as a type of this crate, which may implement the driver's trait.
struct Stream(Box<dyn Socket>);

impl TlsStream for Stream {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
