//! Snapshots, handed to the `metrics` facade from a thread of their own.

use std::{
    collections::HashMap,
    sync::mpsc::{self, RecvTimeoutError, Sender},
    thread::{self, JoinHandle},
    time::Duration,
};

use cachekit_backends::{Error, ErrorKind};
use metrics::{Key, Label, Level, Metadata, Recorder};

use super::series::{self, Labels, Metric, Reading};
use crate::{
    observe::{collect, histogram::Histogram},
    registry::Registry,
    units::IntoDuration,
};

const LEAST_INTERVAL: Duration = Duration::from_millis(10);
static METADATA: Metadata<'static> = Metadata::new("cachekit", Level::INFO, None);

/// Gives the global recorder of the `metrics` crate, version 0.24, a [`snapshot`](crate::snapshot)
/// every `interval`, under the names of the Prometheus text. Install the recorder first.
///
/// # Errors
///
/// If `interval` is under 10 ms, or no thread can be started.
pub fn feed_metrics(interval: impl IntoDuration) -> Result<MetricsFeed, Error> {
    let interval =
        interval.into_duration().map_err(|problem| Error::config("interval", problem))?;
    if interval < LEAST_INTERVAL {
        return Err(Error::config("interval", "must be 10 ms or more"));
    }
    let (registry, (stop, stopped)) = (Registry::current(), mpsc::channel());
    let feed = move || {
        loop {
            let is_last = stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout);
            metrics::with_recorder(|recorder| publish(&registry, recorder));
            if is_last {
                return;
            }
        }
    };
    let thread = thread::Builder::new().name("cachekit-metrics".to_owned()).spawn(feed);
    let thread = thread.map_err(|cause| {
        Error::new(ErrorKind::Unavailable, format!("cannot start the metrics thread: {cause}"))
    })?;
    Ok(MetricsFeed { stop, thread: Some(thread) })
}

/// Keeps [`feed_metrics`] going. Dropping it waits for one last snapshot to be handed over.
#[derive(Debug)]
#[must_use = "the feed stops when this is dropped"]
pub struct MetricsFeed {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for MetricsFeed {
    fn drop(&mut self) {
        // Both fail only if the recorder has panicked, which the panic hook has reported.
        let _ended = self.stop.send(());
        let _ended = self.thread.take().map(JoinHandle::join);
    }
}

type Series = (&'static str, Labels);

/// What the recorder has been given. It outlives a feed, so that a second one repeats nothing.
#[derive(Debug, Default)]
pub(crate) struct Fed {
    counters: HashMap<Series, u64>,
    histograms: HashMap<Series, Histogram>,
}

fn publish(registry: &Registry, recorder: &dyn Recorder) {
    let mut fed = registry.fed.lock();
    let (before, snapshot) = (std::mem::take(&mut *fed), collect::of_registry(registry));
    for Metric { name, help, series } in series::of(&snapshot) {
        match series.first() {
            Some((_, Reading::Counter(_))) => {
                recorder.describe_counter(name.into(), None, help.into())
            }
            Some((_, Reading::Gauge(_))) => recorder.describe_gauge(name.into(), None, help.into()),
            _ => recorder.describe_histogram(name.into(), None, help.into()),
        }
        for (labels, reading) in series {
            let pairs = labels.iter().map(|(label, value)| Label::new(*label, value.clone()));
            let (key, series) = (Key::from_parts(name, pairs.collect::<Vec<_>>()), (name, labels));
            // A count that has fallen is that of a namespace which was forgotten, and began again.
            match reading {
                Reading::Gauge(level) => recorder.register_gauge(&key, &METADATA).set(level),
                Reading::Counter(count) => {
                    let earlier = before.counters.get(&series).filter(|&&it| it <= count);
                    let gained = count - earlier.unwrap_or(&0);
                    recorder.register_counter(&key, &METADATA).increment(gained);
                    fed.counters.insert(series, count);
                }
                Reading::Histogram(times) => {
                    let earlier = before.histograms.get(&series);
                    let earlier = earlier.filter(|it| it.count() <= times.count()).cloned();
                    let histogram = recorder.register_histogram(&key, &METADATA);
                    for (mean, count) in times.since(&earlier.unwrap_or_default()) {
                        histogram.record_many(mean.as_secs_f64(), count as usize);
                    }
                    fed.histograms.insert(series, times.clone());
                }
            }
        }
    }
}
