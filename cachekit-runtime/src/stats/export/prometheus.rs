//! A snapshot in Prometheus's text format.

use std::fmt;

use super::series::{self, Labels, Metric, Reading};
use crate::stats::snapshot::Snapshot;

impl Snapshot {
    /// The text for a `/metrics` page, to be served as `text/plain; version=0.0.4`.
    #[inline]
    pub fn to_prometheus(&self) -> String {
        fmt::from_fn(|f| series::of(self).iter().try_for_each(|metric| write(f, metric)))
            .to_string()
    }
}

#[inline]
fn write(f: &mut fmt::Formatter<'_>, Metric { name, help, series }: &Metric<'_>) -> fmt::Result {
    let kind = match series.first() {
        Some((_, Reading::Counter(_))) => "counter",
        Some((_, Reading::Gauge(_))) => "gauge",
        Some((_, Reading::Histogram(_))) => "histogram",
        None => return Ok(()),
    };
    writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
    for (labels, reading) in series {
        let labels = quoted(labels);
        match reading {
            Reading::Counter(count) => writeln!(f, "{name}{{{labels}}} {count}")?,
            Reading::Gauge(level) => writeln!(f, "{name}{{{labels}}} {level}")?,
            Reading::Histogram(times) => {
                for (bound, count) in times.buckets() {
                    let bound = bound.map_or("+Inf".to_owned(), |it| it.as_secs_f64().to_string());
                    writeln!(f, "{name}_bucket{{{labels},le=\"{bound}\"}} {count}")?;
                }
                writeln!(f, "{name}_sum{{{labels}}} {}", times.sum().as_secs_f64())?;
                writeln!(f, "{name}_count{{{labels}}} {}", times.count())?;
            }
        }
    }
    Ok(())
}

#[inline]
fn quoted(labels: &Labels) -> String {
    let pairs = labels.iter().map(|(label, value)| {
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        format!("{label}=\"{value}\"")
    });
    pairs.collect::<Vec<_>>().join(",")
}
