//! Collects what the library logs.

use std::{
    fmt::{self, Write},
    sync::Once,
};

use parking_lot::Mutex;
use tracing::{Event, Metadata, Subscriber, field::Field, span};

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Starts collecting, from every thread of the process.
pub fn start() {
    static START: Once = Once::new();
    START.call_once(|| {
        tracing::subscriber::set_global_default(Collector).expect("no other subscriber")
    });
}

/// The lines so far that hold `text`. Tests share the log, so it should be particular to one.
pub fn containing(text: &str) -> Vec<String> {
    LINES.lock().iter().filter(|line| line.contains(text)).cloned().collect()
}

struct Collector;

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            write!(line, " {field}={value:?}").expect("a string takes any text");
        });
        LINES.lock().push(line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
