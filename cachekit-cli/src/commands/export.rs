use std::{
    cell::Cell,
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::json;

use crate::{
    arguments,
    failure::Result,
    target::{Missing, Target},
    terminal::{Consent, Output, humane, note},
    transfer::{WholeFile, export, refuse_database},
    walk::Walk,
};

/// Write a namespace's keys and values as CSV, JSON or JSON Lines
#[derive(Args)]
pub struct Export {
    namespace: String,
    /// Compressed if it ends in .gz; - is standard output
    file: PathBuf,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    settings: export::Settings,
}

impl Export {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let (format, namespace) =
            (arguments::format(self.settings.format, &self.file)?, &self.namespace);
        refuse_database(&self.file)?;
        target.inspect(Missing::Refuse, |inspector| {
            // Only a function's entry can be `secure`, and none of those is even read.
            let has_functions = Cell::new(false);
            let mut walk = Walk::new(inspector, Some(namespace)).only(|id| {
                has_functions.set(has_functions.get() || id.function.is_some());
                id.function.is_none()
            });
            let tally = WholeFile::fill(&self.file, self.consent, |sink| {
                self.settings.write(inspector, &mut walk, format, sink, &self.file)
            })?;
            if has_functions.get() {
                note("note: the entries of functions are left out; `cachekit backup` saves them");
            }
            if tally.records == 0 {
                note(format_args!(
                    "warning: {namespace} has no keys; `cachekit ls` lists the namespaces"
                ));
            } else if self.file != Path::new("-") {
                note(self.settings.way_back(&tally));
            }
            if self.file != Path::new("-") {
                let text = format!(
                    "exported {} to {}",
                    humane::records(tally.records),
                    self.file.display()
                );
                output
                    .result(text, json!({ "namespace": namespace, "exported": tally.records }))?;
            }
            walk.finish()
        })
    }
}
