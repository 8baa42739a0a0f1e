//! A socket that can leave its runtime's care for a while.
//!
//! Bytes that arrive on a registered socket wake the runtime's thread, even if a caller is about to
//! read them itself. That costs as much as the round trip to a server on the same host.

use std::{
    io::{self, Read, Write},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Socket;

/// Reaches a [`Detachable`] through the layers around it, such as TLS.
#[derive(Clone, Default)]
pub(super) struct Switch(Arc<AtomicBool>);

impl Switch {
    /// Takes effect at the next read or write. A detached socket wakes nobody, and an attached one
    /// joins the runtime of the thread that polls it first.
    pub fn set_detached(&self, detached: bool) {
        self.0.store(detached, Relaxed);
    }

    pub fn is_detached(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// A tokio socket, with its non-blocking twin in `std`.
pub(super) trait Twin: Socket + Sized {
    type Std: Read + Write + Send + Unpin;

    fn detach(self) -> io::Result<Self::Std>;
    fn attach(socket: Self::Std) -> io::Result<Self>;
}

impl Twin for tokio::net::TcpStream {
    type Std = std::net::TcpStream;

    fn detach(self) -> io::Result<Self::Std> {
        self.into_std()
    }

    fn attach(socket: Self::Std) -> io::Result<Self> {
        Self::from_std(socket)
    }
}

#[cfg(unix)]
impl Twin for tokio::net::UnixStream {
    type Std = std::os::unix::net::UnixStream;

    fn detach(self) -> io::Result<Self::Std> {
        self.into_std()
    }

    fn attach(socket: Self::Std) -> io::Result<Self> {
        Self::from_std(socket)
    }
}

enum State<S: Twin> {
    Attached(S),
    Detached(S::Std),
}

pub(super) struct Detachable<S: Twin> {
    /// `None` after a change that failed, which closes the socket.
    state: Option<State<S>>,
    switch: Switch,
}

impl<S: Twin> Detachable<S> {
    pub fn new(socket: S, switch: &Switch) -> Self {
        Self { state: Some(State::Attached(socket)), switch: switch.clone() }
    }

    fn state(&mut self) -> io::Result<&mut State<S>> {
        let state = match (self.state.take(), self.switch.is_detached()) {
            (Some(State::Attached(socket)), true) => State::Detached(socket.detach()?),
            (Some(State::Detached(socket)), false) => State::Attached(S::attach(socket)?),
            (state, _) => state.ok_or(io::ErrorKind::NotConnected)?,
        };
        Ok(self.state.insert(state))
    }
}

fn attempt(outcome: io::Result<usize>) -> Poll<io::Result<usize>> {
    match outcome.as_ref().map_err(io::Error::kind) {
        Err(io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Poll::Pending,
        _ => Poll::Ready(outcome),
    }
}

impl<S: Twin> AsyncRead for Detachable<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.state()? {
            State::Attached(socket) => Pin::new(socket).poll_read(cx, buffer),
            State::Detached(socket) => {
                attempt(socket.read(buffer.initialize_unfilled())).map_ok(|n| buffer.advance(n))
            }
        }
    }
}

impl<S: Twin> AsyncWrite for Detachable<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.state()? {
            State::Attached(socket) => Pin::new(socket).poll_write(cx, bytes),
            State::Detached(socket) => attempt(socket.write(bytes)),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.switch.set_detached(false);
        match self.state()? {
            State::Attached(socket) => Pin::new(socket).poll_shutdown(cx),
            State::Detached(_) => Poll::Ready(Ok(())),
        }
    }
}
