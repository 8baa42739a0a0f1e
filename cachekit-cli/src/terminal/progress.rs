//! Progress on standard error. Nothing is drawn unless that is a terminal.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

static IS_OFF: AtomicBool = AtomicBool::new(false);

/// It is wiped from the screen when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// For a server, whose terminal shows its log.
    pub fn turn_off() {
        IS_OFF.store(true, Relaxed);
    }

    /// A count of entries, whose total is not known.
    pub fn counter(doing: &'static str) -> Self {
        Self::new(ProgressBar::no_length(), doing, "{msg} {human_pos} entries, {elapsed}")
    }

    /// A count of bytes, whose total is not known.
    pub fn stream(doing: &'static str) -> Self {
        Self::new(ProgressBar::no_length(), doing, "{msg} {bytes}, {elapsed}")
    }

    /// A bar over `total` bytes.
    pub fn bytes(doing: &'static str, total: u64) -> Self {
        Self::new(ProgressBar::new(total), doing, "{msg} [{wide_bar}] {percent:>3}%, {eta} left")
    }

    fn new(bar: ProgressBar, doing: &'static str, template: &str) -> Self {
        let bar = if IS_OFF.load(Relaxed) { ProgressBar::hidden() } else { bar };
        let style = ProgressStyle::with_template(template).expect("the templates are fixed");
        let bar = bar.with_style(style.progress_chars("=> ")).with_message(doing);
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    pub fn advance(&self, steps: usize) {
        self.0.inc(steps as u64);
    }

    /// Advances by each byte that is read.
    pub fn reading<R: Read>(&self, reader: R) -> impl Read + use<R> {
        self.0.wrap_read(reader)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
