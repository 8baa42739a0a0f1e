//! A bounded queue from futures to threads.

use std::{collections::VecDeque, time::Instant};

use parking_lot::{Condvar, Mutex};

use super::{Fault, Outcome};
use crate::ErrorKind;

const MOST_JOBS: usize = 65_536;
const MOST_BYTES: usize = 256 << 20;

/// One `take` stops at this, so that a transaction does not keep other processes out for long.
const BYTES_AT_ONCE: usize = 16 << 20;

pub(crate) struct Queue<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    jobs: VecDeque<(T, usize)>,
    bytes: usize,
    closed: bool,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        let state = State { jobs: VecDeque::new(), bytes: 0, closed: false };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    /// A full queue refuses. If jobs waited for room, later ones could overtake them.
    pub fn push(&self, job: T, bytes: usize) -> Outcome {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Fault::stopped());
        }
        if state.jobs.len() >= MOST_JOBS || state.bytes >= MOST_BYTES {
            let detail = format!("{MOST_JOBS} operations or {} MiB are waiting", MOST_BYTES >> 20);
            return Err(Fault::new(ErrorKind::Overloaded, detail));
        }
        state.jobs.push_back((job, bytes));
        state.bytes += bytes;
        drop(state);
        self.changed.notify_one();
        Ok(())
    }

    /// The oldest jobs, or none at `deadline`. `None` once the queue is closed and empty.
    pub fn take(&self, most: usize, deadline: Option<Instant>) -> Option<Vec<T>> {
        let mut state = self.state.lock();
        while state.jobs.is_empty() {
            match deadline {
                _ if state.closed => return None,
                Some(deadline) if self.changed.wait_until(&mut state, deadline).timed_out() => {
                    break;
                }
                Some(_) => {}
                None => self.changed.wait(&mut state),
            }
        }
        let (mut jobs, mut taken) = (Vec::new(), 0);
        while jobs.len() < most
            && taken < BYTES_AT_ONCE
            && let Some((job, bytes)) = state.jobs.pop_front()
        {
            jobs.push(job);
            taken += bytes;
        }
        state.bytes -= taken;
        Some(jobs)
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }
}
