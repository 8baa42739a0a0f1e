//! Waiting for a key's lease: in line within this process, and by polling among processes.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cachekit_backends::{Error, ErrorKind};
use parking_lot::Mutex;

use crate::{executor::Io, names::Name};

const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

type Line = Arc<tokio::sync::Mutex<()>>;

/// A line for each key that is being changed, and no others.
#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<Name, Line>>);

impl Turns {
    /// Waits until no other caller in this process is changing `key`.
    pub(super) async fn take<'a>(
        &'a self,
        key: &'a Name,
        longest_wait: Duration,
    ) -> Result<Turn<'a>, Error> {
        let line = self.0.lock().entry(key.clone()).or_default().clone();
        let (io, give_up) = (Io::get()?, Instant::now() + longest_wait);
        let mut turn = Turn {
            home: self,
            key,
            line: Some(line.clone()),
            held: None,
            io,
            give_up,
            pause: FIRST_PAUSE,
        };
        turn.held = Some(io.until(give_up, line.lock_owned()).await.ok_or_else(busy)?);
        Ok(turn)
    }
}

pub(super) struct Turn<'a> {
    home: &'a Turns,
    key: &'a Name,
    line: Option<Line>,
    held: Option<tokio::sync::OwnedMutexGuard<()>>,
    io: Io,
    give_up: Instant,
    pause: Duration,
}

impl Turn<'_> {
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
        let mut lines = self.home.0.lock();
        (self.held, self.line) = (None, None);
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
