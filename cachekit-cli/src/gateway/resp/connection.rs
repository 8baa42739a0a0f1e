//! One RESP connection. Commands run in order, and those that arrive together share one write.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    time::{Instant, sleep},
};
use tokio_util::io::poll_read_buf;

use super::{
    commands,
    cursors::Cursors,
    framer::{Bounds, Framer},
    reply::{Error, Reply, Result},
    session::Session,
};
use crate::gateway::{
    limits::{KEYS, REPLY_BYTES, STRANGER_ARGUMENTS, STRANGER_BYTES},
    meters::Protocol,
    net::{Stream, Visitor, linger},
    service::Gateway,
};

const FIRST_NAMESPACE: &str = "default";
/// What each buffer goes back to.
const BUFFER: usize = 16 << 10;

struct Connection {
    stream: Stream,
    session: Session,
    framer: Framer,
    input: Vec<u8>,
    output: Vec<u8>,
    /// How much of the output is written, and whether TLS may be holding some of that.
    written: usize,
    is_unflushed: bool,
}

pub async fn serve(gateway: Arc<Gateway>, cursors: Arc<Cursors>, stream: Stream, visitor: Visitor) {
    let _open = gateway.meters.open(Protocol::Resp);
    let Ok(region) = gateway.region(FIRST_NAMESPACE) else { return };
    let session = Session {
        gateway: gateway.clone(),
        cursors,
        visitor,
        badge: None,
        region,
        is_resp3: false,
        is_over: false,
    };
    let (input, output) = Default::default();
    let mut connection = Connection {
        stream,
        session,
        framer: Framer::default(),
        input,
        output,
        written: 0,
        is_unflushed: false,
    };
    if let Err(refusal) = connection.converse().await {
        gateway.meters.count(Protocol::Resp, Some(refusal.0.cause));
        Reply::from(refusal).append_to(&mut connection.output, false);
    }
    let Connection { mut stream, session, output, written, .. } = connection;
    let mut unsent = &output[written..];
    // A member gets all of its replies, however long that takes.
    if session.visitor.seat.is_member()
        && stream.write_all(std::mem::take(&mut unsent)).await.is_err()
    {
        return;
    }
    linger(stream, unsent, session.visitor, &gateway).await;
}

impl Connection {
    /// An `Err` is the last reply.
    async fn converse(&mut self) -> Result<()> {
        let (gateway, seat) = (self.session.gateway.clone(), self.session.visitor.seat.clone());
        let patience = gateway.limits.idle_timeout;
        let (mut stopping, mut lost) = (pin!(gateway.stopping.cancelled()), pin!(seat.lost()));
        let (mut idle, mut active) = (pin!(sleep(patience)), Instant::now());
        loop {
            tokio::select! {
                biased;
                () = &mut stopping => return Ok(()),
                refusal = &mut lost, if !seat.is_member() => return Err(refusal.into()),
                is_open = poll_fn(|context| self.poll_exchange(context)) => {
                    if !is_open.unwrap_or(false) {
                        return Ok(());
                    }
                    self.run_commands().await?;
                    if self.session.is_over {
                        return Ok(());
                    }
                    active = Instant::now();
                }
                // Moving the timer at every command would cost more than a `GET`.
                () = &mut idle => match active + patience {
                    later if later > Instant::now() => idle.as_mut().reset(later),
                    _ => return Ok(()),
                },
            }
        }
    }

    /// Whether so many replies are waiting that no more commands are taken. Up to then it reads on, since
    /// many clients send a whole pipeline before they read.
    fn is_backed_up(&self) -> bool {
        self.output.len() > if self.session.badge.is_some() { REPLY_BYTES } else { STRANGER_BYTES }
    }

    /// Writes what it can. Ready once there may be a command to run, or with `false` once none can come.
    fn poll_exchange(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let was_backed_up = self.is_backed_up();
        while self.written < self.output.len() {
            match Pin::new(&mut self.stream).poll_write(context, &self.output[self.written..])? {
                Poll::Ready(0) => return Poll::Ready(Ok(false)),
                Poll::Ready(count) => {
                    (self.written, self.is_unflushed) = (self.written + count, true)
                }
                Poll::Pending => break,
            }
        }
        if self.written * 2 >= self.output.len() {
            self.output.drain(..std::mem::take(&mut self.written));
            self.output.shrink_to(BUFFER.max(2 * self.output.len()));
        }
        self.is_unflushed =
            self.is_unflushed && Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
        match (was_backed_up, self.is_backed_up()) {
            (_, true) => Poll::Pending,
            (true, false) => Poll::Ready(Ok(true)),
            (false, false) => {
                self.input.reserve(STRANGER_BYTES);
                poll_read_buf(Pin::new(&mut self.stream), context, &mut self.input)
                    .map_ok(|count| count > 0)
            }
        }
    }

    async fn run_commands(&mut self) -> Result<()> {
        let mut taken = 0;
        while !self.session.is_over && !self.is_backed_up() {
            let bounds = match self.session.badge {
                Some(_) => Bounds {
                    bytes: self.session.gateway.limits.body_bytes(),
                    arguments: 2 * KEYS + 2,
                },
                None => Bounds { bytes: STRANGER_BYTES, arguments: STRANGER_ARGUMENTS },
            };
            let command = self.framer.next(&self.input[taken..], bounds).map_err(|mistake| {
                match self.session.badge {
                    Some(_) => mistake,
                    None => Error::new(format_args!("{}, before AUTH", mistake.0)),
                }
            })?;
            let Some((words, length)) = command else { break };
            taken += length;
            let Some((name, arguments)) = words.split_first() else { continue };
            let outcome = commands::run(&mut self.session, name, arguments).await;
            self.session
                .gateway
                .meters
                .count(Protocol::Resp, outcome.as_ref().err().map(|it| it.0.cause));
            outcome.unwrap_or_else(Reply::from).append_to(&mut self.output, self.session.is_resp3);
        }
        self.input.drain(..taken);
        if self.input.is_empty() {
            self.input.shrink_to(BUFFER);
        }
        Ok(())
    }
}
