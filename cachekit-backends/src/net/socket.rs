//! Opening a socket.

use std::io;

use futures_util::future::select_ok;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
};

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(crate) async fn open_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    // All at once, so that one address that swallows packets does not hide the others.
    let attempts: Vec<_> =
        lookup_host((host, port)).await?.map(|ip| Box::pin(TcpStream::connect(ip))).collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    let (socket, _) = select_ok(attempts).await?;
    socket.set_nodelay(true)?;
    // Otherwise the kernel keeps sending the writes of a discarded connection, and an old value
    // could arrive after a newer invalidation.
    socket.set_zero_linger()?;
    Ok(socket)
}
