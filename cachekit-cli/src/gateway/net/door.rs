//! A listening port.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    pin::Pin,
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    time::{sleep, timeout},
};
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;

use super::seats::{Seat, Seats};
use crate::{
    failure::{Failure, Result},
    gateway::{access::Origin, service::Gateway},
};

const BACKLOG: u32 = 4096;
const LINGER: Duration = Duration::from_secs(1);
/// A member may be in the middle of a long upload.
const MEMBER_LINGER: Duration = Duration::from_secs(5);
const LINGER_BYTES: u64 = 64 << 20;

pub trait Socket: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Socket for T {}

/// A write fails once it has been stuck for the idle timeout.
pub type Stream = Pin<Box<dyn Socket>>;

/// `None` for a port that is off.
#[derive(Clone, Copy)]
pub struct Address(pub Option<SocketAddr>);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let address = match text.trim_start_matches(':').parse::<u16>() {
            _ if text == "off" => return Ok(Self(None)),
            Ok(port) => Some((Ipv4Addr::LOCALHOST, port).into()),
            Err(_) => text.to_socket_addrs().ok().and_then(|mut found| found.next()),
        };
        address.map(|it| Self(Some(it))).ok_or("expected PORT on loopback, HOST:PORT or off")
    }
}

#[derive(Clone)]
pub struct Visitor {
    pub origin: Origin,
    pub seat: Arc<Seat>,
}

pub struct Door {
    listener: TcpListener,
    pub address: SocketAddr,
    pub tls: Option<TlsAcceptor>,
}

impl Door {
    /// Errors name the `flag`.
    pub fn open(flag: &str, address: SocketAddr, tls: Option<TlsAcceptor>) -> Result<Self> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Windows it would let two servers share the port.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let listener = socket.listen(BACKLOG)?;
            io::Result::Ok(Self { address: listener.local_addr()?, listener, tls })
        };
        listen().map_err(|cause| Failure::usage(cause).at(format_args!("{flag} {address}")))
    }

    /// Gives each connection to `serve` on a task of its own, until the gateway stops.
    pub async fn admit<F>(
        self,
        gateway: Arc<Gateway>,
        serve: impl Fn(Stream, Visitor) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let seats = Seats::new(&gateway.limits);
        for number in 0.. {
            let arrival = async { (self.accept().await, seats.take(number).await) };
            let Some(((socket, peer), seat)) = gateway.stopping.run_until_cancelled(arrival).await
            else {
                return;
            };
            let visitor = Visitor { origin: peer.ip().into(), seat: Arc::new(seat) };
            let (tls, serve, stopping) =
                (self.tls.clone(), serve.clone(), gateway.stopping.clone());
            let mut socket = Box::pin(TimeoutWriter::new(socket));
            socket.as_mut().set_timeout_pinned(Some(gateway.limits.idle_timeout));
            gateway.work.spawn(async move {
                let stream: Stream = match tls {
                    None => socket,
                    Some(tls) => tokio::select! {
                        secured = tls.accept(socket) => {
                            let Ok(secured) = secured else { return };
                            Box::pin(secured)
                        }
                        _ = visitor.seat.lost() => return,
                        () = stopping.cancelled() => return,
                    },
                };
                serve(stream, visitor).await;
            });
        }
    }

    async fn accept(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.listener.accept().await {
                Ok((socket, peer)) => {
                    let _only_speed = socket.set_nodelay(true);
                    return (socket, peer);
                }
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    tracing::warn!("cannot take a connection on {}: {cause}", self.address);
                    sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

/// Frees the seat, sends `last_words` and closes. It reads on for a moment, because closing a socket with unread bytes
/// resets it, and the client would never see why it was refused.
pub async fn linger(mut stream: Stream, last_words: &[u8], visitor: Visitor, gateway: &Gateway) {
    let is_patient = visitor.seat.is_member() && !gateway.stopping.is_cancelled();
    drop(visitor);
    let part = async {
        stream.write_all(last_words).await?;
        stream.shutdown().await?;
        io::copy(&mut stream.take(LINGER_BYTES), &mut io::sink()).await
    };
    let _gone_either_way = timeout(if is_patient { MEMBER_LINGER } else { LINGER }, part).await;
}
