//! One socket that any number of callers share.
//!
//! A task on the runtime, the *driver*, writes what callers have queued and reads their replies.
//! Each hand-over to it is a thread switch, so a caller that finds the line idle writes for itself.
//! If it reads from a server on this host, it also detaches the socket and looks for its reply.
//!
//! Nobody ever depends on another caller, whose runtime may be blocked or gone: whoever finds the
//! line in use, or stops looking, wakes the driver, and the driver always takes the socket back.

use std::{
    future::poll_fn,
    io,
    sync::{Arc, OnceLock},
    task::{Context, Poll, Waker, ready},
    thread,
    time::Instant,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use redis::{Pipeline, Value};

use super::{
    OnAbandon,
    exchange::Exchange,
    lookout::{LONGEST_LOOK, LOST_THE_CORE, Look, Lookout},
    queue::Queue,
    request::{Answer, Completed, Request},
};

/// A larger request is left to the driver, so that it does not hold up the caller's executor.
const LARGEST_OWN_WRITE: usize = 16 << 10;

pub(super) struct Line {
    /// `None` once closed. Locked before `queue`, and callers never wait for it.
    exchange: Mutex<Option<Exchange>>,
    queue: Mutex<Queue>,
    driver: AtomicWaker,
    is_local: bool,
    lookout: Lookout,
    /// Why it closed.
    end: OnceLock<String>,
}

impl Line {
    pub fn new(exchange: Exchange, is_local: bool) -> Arc<Self> {
        Arc::new(Self {
            exchange: Mutex::new(Some(exchange)),
            queue: Mutex::default(),
            driver: AtomicWaker::new(),
            is_local,
            lookout: Lookout::default(),
            end: OnceLock::new(),
        })
    }

    /// The driver. The line closes when this is dropped.
    pub fn drive(self: Arc<Self>) -> impl Future<Output = ()> {
        let line = Arc::clone(&self);
        let closing = OnAbandon::new(move || line.close("its runtime shut down"));
        async move {
            let _closing = closing;
            poll_fn(|cx| self.poll_drive(cx)).await;
        }
    }

    fn poll_drive(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.driver.register(cx.waker());
        let mut completed = Completed::default();
        let mut exchange = self.exchange.lock();
        match self.step(&mut exchange, |exchange| self.pump(exchange, cx, &mut completed)) {
            Some(_) => Poll::Pending,
            None => Poll::Ready(()),
        }
    }

    /// Ready only with an error. Tokio's budget ends the loop if the socket does not.
    fn pump(
        &self,
        exchange: &mut Exchange,
        cx: &mut Context<'_>,
        completed: &mut Completed,
    ) -> Poll<io::Result<()>> {
        exchange.switch.set_detached(false);
        loop {
            self.write_queued(exchange, cx)?;
            ready!(exchange.poll_read(cx, completed))?;
        }
    }

    fn write_queued(&self, exchange: &mut Exchange, cx: &mut Context<'_>) -> io::Result<()> {
        while exchange.poll_write(cx)?.is_ready() {
            let batch = self.queue.lock().take_batch();
            if batch.is_empty() {
                break;
            }
            exchange.load(batch);
        }
        Ok(())
    }

    /// One reply for each command, or why the line closed. Requests are written in the order of
    /// their first polls. One that is dropped is written whole or not at all.
    pub async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, &str> {
        if pipeline.is_empty() {
            return Ok(Vec::new());
        }
        let departure = OnAbandon::new(|| {
            self.queue.lock().note_departure();
            self.driver.wake();
        });
        let (request, answer) = Request::new(pipeline);
        if let Some(look) = self.submit(request) {
            if look == Look::Polite {
                yield_once().await;
            }
            self.look_for(&answer, look);
        }
        let replies = answer.await.ok();
        departure.disarm();
        replies.ok_or_else(|| self.end.get().map_or("it was closed", String::as_str))
    }

    /// Writes or queues `request`. Given a look, the reply is the caller's to read.
    fn submit(&self, request: Request) -> Option<Look> {
        let mut exchange = self.exchange.try_lock().filter(|_| request.size() <= LARGEST_OWN_WRITE);
        let mut queue = self.queue.lock();
        let idle =
            exchange.take_if(|it| queue.is_empty() && it.as_ref().is_some_and(Exchange::is_idle));
        let Some(mut exchange) = idle else {
            let is_first = queue.push(request);
            drop((queue, exchange));
            if is_first {
                self.driver.wake();
            }
            return None;
        };
        drop(queue);
        // Writes come in pairs and batches, which a look would take apart.
        let look = (self.is_local && request.only_reads()).then(|| self.lookout.next()).flatten();
        let mut is_detached = look.is_some();
        let written = self.step(&mut exchange, |exchange| {
            // Only the driver attaches, so that it is the one that the socket wakes.
            is_detached |= exchange.switch.is_detached();
            exchange.switch.set_detached(is_detached);
            exchange.load([request]);
            exchange.poll_write(&mut Context::from_waker(Waker::noop()))
        });
        drop(exchange);
        let is_written = written == Some(Poll::Ready(()));
        if !is_written || is_detached && look.is_none() {
            self.driver.wake();
        }
        look.filter(|_| is_written)
    }

    /// Reads until `answer` is there, or else leaves it to the driver.
    fn look_for(&self, answer: &Answer, look: Look) {
        let began = Instant::now();
        let is_alone = loop {
            let is_alone = self.read_detached(|_| true);
            if !is_alone || !answer.is_empty() || began.elapsed() >= LONGEST_LOOK {
                break is_alone;
            }
            // The server may be waiting for this very core.
            thread::yield_now();
        };
        if answer.is_empty() {
            self.driver.wake();
        }
        if is_alone && !answer.is_empty() && began.elapsed() < LOST_THE_CORE {
            self.lookout.succeeded();
        } else if !is_alone || look == Look::AtOnce {
            // After a polite yield, the worker that it woke may have been in the server's way.
            self.lookout.failed();
        }
    }

    /// Reads once if the socket is free, detached and `wanted`. Says whether it did, with no error.
    fn read_detached(&self, wanted: impl Fn(&Exchange) -> bool) -> bool {
        let mut completed = Completed::default();
        let Some(mut exchange) = self.exchange.try_lock() else { return false };
        let read = |it: &mut Exchange| {
            it.poll_read(&mut Context::from_waker(Waker::noop()), &mut completed)
        };
        exchange.as_ref().is_some_and(|it| it.switch.is_detached() && wanted(it))
            && self.step(&mut exchange, read).is_some()
    }

    pub fn is_open(&self) -> bool {
        // Nothing else would notice that the server has closed a detached socket.
        if self.is_local {
            self.read_detached(Exchange::is_idle);
        }
        self.end.get().is_none()
    }

    /// Closes the socket, and fails every request.
    pub fn close(&self, why: &str) {
        self.shut(&mut self.exchange.lock(), why.to_owned());
    }

    /// Does `work`, and closes the line if that fails. `None` if it is closed.
    fn step(
        &self,
        exchange: &mut Option<Exchange>,
        work: impl FnOnce(&mut Exchange) -> Poll<io::Result<()>>,
    ) -> Option<Poll<()>> {
        match work(exchange.as_mut()?) {
            Poll::Ready(Err(error)) => {
                self.shut(exchange, error.to_string());
                None
            }
            progress => Some(progress.map(drop)),
        }
    }

    fn shut(&self, exchange: &mut Option<Exchange>, why: String) {
        self.end.get_or_init(|| why);
        // The socket goes first, so that no command is repeated while its first sending may go on.
        *exchange = None;
        let unsent = self.queue.lock().close();
        drop(unsent);
        self.driver.wake();
    }
}

/// Not tokio's `yield_now`, which never returns to a `block_on` inside a task.
async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
