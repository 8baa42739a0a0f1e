//! The one thread that writes: group commit, and the sweep.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::RwLock;

use super::{
    Fault, Outcome, Queue, Settings, Threads, contain,
    edit::Edit,
    format::{Moment, Writer},
};
use crate::{ErrorKind, Throttle, Watcher, lifetime};

const LARGEST_GROUP: usize = 4096;
const SWEEP_BATCH: usize = 1000;
/// Between the batches of a long sweep, so that other processes get their turn to write.
const SWEEP_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    /// On the disk before it is acknowledged.
    Synced,
    /// Harmless to lose. It reaches the disk with the next synced write at the latest.
    Lazy,
}

pub(super) trait Change: Send {
    fn durability(&self) -> Durability;

    /// Runs again if its transaction is rolled back for another change's fault.
    fn apply(&mut self, edit: &mut Edit<'_>) -> Outcome;

    fn finish(self: Box<Self>, committed: Outcome);
}

pub(super) fn change<T: Send + 'static>(
    durability: Durability,
    edit: impl Fn(&mut Edit<'_>) -> Outcome<T> + Send + 'static,
    reply: impl FnOnce(Outcome<T>) + Send + 'static,
) -> Box<dyn Change> {
    Box::new(Pending { durability, edit, reply, answer: None })
}

struct Pending<T, E, R> {
    durability: Durability,
    edit: E,
    reply: R,
    answer: Option<T>,
}

impl<T, E, R> Change for Pending<T, E, R>
where
    T: Send,
    E: Fn(&mut Edit<'_>) -> Outcome<T> + Send,
    R: FnOnce(Outcome<T>) + Send,
{
    fn durability(&self) -> Durability {
        self.durability
    }

    fn apply(&mut self, edit: &mut Edit<'_>) -> Outcome {
        self.answer = Some((self.edit)(edit)?);
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Outcome) {
        (self.reply)(committed.and(self.answer.ok_or_else(Fault::stopped)));
    }
}

pub(super) fn start(
    file: Box<dyn Writer>,
    settings: Settings,
    watchers: Arc<RwLock<Vec<Watcher>>>,
    path: PathBuf,
) -> Outcome<Threads<Box<dyn Change>>> {
    let committer =
        Committer { file, settings, watchers, path, sweep_failures: Throttle::default() };
    let mut threads = Threads::new();
    threads.spawn("cachekit-write", |queue| committer.serve(queue))?;
    Ok(threads)
}

struct Committer {
    file: Box<dyn Writer>,
    settings: Settings,
    watchers: Arc<RwLock<Vec<Watcher>>>,
    path: PathBuf,
    sweep_failures: Throttle,
}

impl Committer {
    fn serve(mut self, queue: &Queue<Box<dyn Change>>) {
        let interval = self.settings.sweep_interval.min(lifetime::LONGEST);
        let mut sweep_at = Instant::now() + interval;
        while let Some(group) = queue.take(LARGEST_GROUP, Some(sweep_at)) {
            let began = Instant::now();
            if !group.is_empty() {
                self.commit(group);
            }
            // The sweep gets as long as the writes took, so neither can starve the other.
            if Instant::now() >= sweep_at {
                let pause = if self.sweep(began.elapsed()) { interval } else { SWEEP_PAUSE };
                sweep_at = Instant::now() + pause;
            }
        }
    }

    fn commit(&mut self, mut group: Vec<Box<dyn Change>>) {
        let sync = group.iter().any(|change| change.durability() == Durability::Synced);
        let (watchers, max_size) = (&*self.watchers, self.settings.max_size);
        let committed = contain(|| {
            self.file.write(sync, &mut |tables| {
                group.iter_mut().try_for_each(|change| {
                    change.apply(&mut Edit { tables, now: Moment::now(), watchers, max_size })
                })
            })
        });
        match committed {
            // Halving finds the changes at fault, and keeps the order. A lock is no change's fault.
            Err(fault) if group.len() > 1 && fault.kind != ErrorKind::Locked => {
                let later = group.split_off(group.len() / 2);
                self.commit(group);
                self.commit(later);
            }
            _ => group.into_iter().for_each(|change| change.finish(committed.clone())),
        }
    }

    /// Sweeps one batch at least. Returns `false` if `time` ran out with more to do.
    fn sweep(&mut self, time: Duration) -> bool {
        let began = Instant::now();
        loop {
            let mut removed = 0;
            let swept = contain(|| {
                self.file.write(false, &mut |tables| {
                    tables.sweep(Moment::now(), SWEEP_BATCH).map(|count| removed = count)
                })
            });
            if let Err(fault) = &swept
                && let Some(suppressed) = self.sweep_failures.pass()
            {
                tracing::warn!(target: "cachekit", suppressed, "expired rows are not being swept: {}", fault.at(&self.path));
            }
            if swept.is_err() || removed < SWEEP_BATCH {
                return true;
            }
            if began.elapsed() >= time {
                return false;
            }
        }
    }
}
