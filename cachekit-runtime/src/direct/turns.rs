//! Waiting for a key's lease: in line within this process, and by polling among processes.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cachekit_backends::{Error, ErrorKind, Token};
use parking_lot::Mutex;

use crate::{executor::Io, names::Name};

const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Line {
    front: Arc<tokio::sync::Mutex<()>>,
    /// The lease under which a caller in this process is computing the key.
    computing: Mutex<Option<Token>>,
}

/// A line for each key that is being changed, and no others.
#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<Name, Arc<Line>>>);

impl Turns {
    /// Waits until no other caller in this process is changing `key`.
    pub(super) async fn take<'a>(
        &'a self,
        key: &'a Name,
        longest_wait: Duration,
    ) -> Result<Turn<'a>, Error> {
        let mut turn = self.out_of_turn(key, longest_wait)?;
        let front = turn.line.front.clone();
        turn.held = Some(turn.io.until(turn.give_up, front.lock_owned()).await.ok_or_else(busy)?);
        Ok(turn)
    }

    /// For a caller that must not wait for the one at the front.
    pub(super) fn out_of_turn<'a>(
        &'a self,
        key: &'a Name,
        longest_wait: Duration,
    ) -> Result<Turn<'a>, Error> {
        let (io, give_up) = (Io::get()?, Instant::now() + longest_wait);
        let line = self.0.lock().entry(key.clone()).or_default().clone();
        Ok(Turn { home: self, key, line, held: None, lease: None, io, give_up, pause: FIRST_PAUSE })
    }
}

pub(super) struct Turn<'a> {
    home: &'a Turns,
    key: &'a Name,
    line: Arc<Line>,
    held: Option<tokio::sync::OwnedMutexGuard<()>>,
    /// What it has put in [`Line::computing`].
    lease: Option<Token>,
    io: Io,
    give_up: Instant,
    pause: Duration,
}

impl Turn<'_> {
    /// Lets callers that are out of turn use `lease` too, for as long as this turn lasts.
    pub(super) fn share_lease(&mut self, lease: Token) {
        self.lease = Some(lease);
        *self.line.computing.lock() = self.lease;
    }

    /// The lease that another caller has shared, if this one is out of turn.
    pub(super) fn shared_lease(&self) -> Option<Token> {
        self.line.computing.lock().filter(|_| self.held.is_none())
    }

    /// Waits a little before another try for the lease, or fails if that has gone on too long.
    pub(super) async fn pause(&mut self) -> Result<(), Error> {
        if Instant::now() >= self.give_up {
            return Err(busy());
        }
        self.io.sleep(self.pause.mul_f64(0.5 + fastrand::f64())).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        Ok(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.line.computing.lock().take_if(|shared| Some(*shared) == self.lease);
        let mut lines = self.home.0.lock();
        // Let go under the lock, so that the last to leave knows that it is.
        (self.held, self.line) = Default::default();
        if lines.get(self.key).is_some_and(|line| Arc::strong_count(line) == 1) {
            lines.remove(self.key);
        }
    }
}

fn busy() -> Error {
    Error::new(
        ErrorKind::Locked,
        "nothing was changed: others kept the key busy for all of `longest_wait`",
    )
}
