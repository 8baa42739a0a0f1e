//! Results, as text or JSON.

use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
};

use clap::Args;

use crate::failure::{Failure, Result};
use crate::text::escape;

#[derive(Args, Clone, Copy, Debug)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print JSON, one object to a line
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    /// One line on standard output: `json` under `--json`, and otherwise `text`.
    pub fn result(self, text: impl Display, json: impl Display) -> Result {
        if self.json { self.line(json) } else { self.line(text) }
    }

    /// One line on standard output, with control characters escaped.
    pub fn line(self, text: impl Display) -> Result {
        self.verbatim(format!("{}\n", escape(&text.to_string())).as_bytes())
    }

    /// For text that is ours, or escaped already.
    pub fn verbatim(self, bytes: &[u8]) -> Result {
        let mut stdout = io::stdout().lock();
        let written = stdout.write_all(bytes).and_then(|()| stdout.flush());
        written.map_err(|cause| Failure::file(Path::new("standard output"), cause))
    }
}

/// One line on standard error, with control characters escaped.
pub fn note(text: impl Display) {
    let _nobody_to_tell = writeln!(io::stderr(), "{}", escape(&text.to_string()));
}
