//! A snapshot, for a recorder of the `metrics` facade.

use std::collections::HashMap;

use metrics::{Key, Label, Level, Metadata, Recorder};

use super::series::{self, Labels, Metric, Reading};
use crate::stats::{histogram::Histogram, snapshot::Snapshot};

static METADATA: Metadata<'static> = Metadata::new("cachekit", Level::INFO, None);

type Series = (&'static str, Labels);

/// What the recorder has been given. It outlives a feed, so that a second one repeats nothing.
#[derive(Debug, Default)]
pub(crate) struct Fed {
    counters: HashMap<Series, u64>,
    histograms: HashMap<Series, Histogram>,
}

/// Gives `recorder` what `snapshot` has gained since the last one.
pub(crate) fn publish(snapshot: &Snapshot, fed: &mut Fed, recorder: &dyn Recorder) {
    let before = std::mem::take(fed);
    for Metric { name, help, series } in series::of(snapshot) {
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
