//! Moving requests into a socket and replies out of it, for whoever drives the connection.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    detachable::Switch,
    parser::{Parser, malformed},
    request::{Completed, Ledger, Request},
};
use crate::net::Socket;

/// The most bytes of one read, and so the longest line of a reply. Values are not lines.
const INBOX: usize = 64 << 10;

pub(super) struct Exchange {
    socket: Box<dyn Socket>,
    pub switch: Switch,
    ledger: Ledger,
    outbox: Vec<u8>,
    written: usize,
    inbox: Box<[u8]>,
    /// How much of the inbox holds the start of a line.
    unparsed: usize,
    parser: Parser,
}

impl Exchange {
    pub fn new(socket: Box<dyn Socket>, switch: Switch) -> Self {
        Self {
            socket,
            switch,
            ledger: Ledger::default(),
            outbox: Vec::new(),
            written: 0,
            inbox: vec![0; INBOX].into(),
            unparsed: 0,
            parser: Parser::default(),
        }
    }

    /// Whether every request has had its replies.
    pub fn is_idle(&self) -> bool {
        self.ledger.is_empty() && self.outbox.is_empty()
    }

    /// Commits to sending `requests`. All earlier ones must have been written.
    pub fn load(&mut self, requests: impl IntoIterator<Item = Request>) {
        debug_assert!(self.outbox.is_empty());
        self.outbox = self.ledger.enter(requests);
    }

    /// Ready once all that was loaded is written.
    pub fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.outbox.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.outbox[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
        (self.outbox, self.written) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }

    /// Reads once, and adds the requests that this completes to `completed`.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        completed: &mut Completed,
    ) -> Poll<io::Result<()>> {
        let mut buffer = ReadBuf::new(&mut self.inbox);
        buffer.set_filled(self.unparsed);
        ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buffer))?;
        let mut input = buffer.filled();
        let filled = input.len();
        if filled == self.unparsed {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it was closed")));
        }
        while let Some(reply) = self.parser.next(&mut input)? {
            self.ledger.settle(reply, completed)?;
        }
        self.unparsed = input.len();
        self.inbox.copy_within(filled - self.unparsed..filled, 0);
        Poll::Ready(if self.unparsed == INBOX { Err(malformed()) } else { Ok(()) })
    }
}
