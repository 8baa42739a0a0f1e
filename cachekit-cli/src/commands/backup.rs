use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use crate::{
    failure::Result,
    target::{Missing, Target},
    terminal::{Consent, Output, humane, note},
    transfer::{WholeFile, backup, refuse_database},
    walk::Walk,
};

/// Save a namespace's keys and its functions' entries, with their lifetimes
#[derive(Args)]
pub struct Backup {
    namespace: String,
    /// Compressed if it ends in .gz; - is standard output
    file: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

impl Backup {
    pub fn run(self, target: &Target, output: Output) -> Result {
        refuse_database(&self.file)?;
        target.inspect(Missing::Refuse, |inspector| {
            let mut walk = Walk::new(inspector, Some(&self.namespace));
            let count = WholeFile::fill(&self.file, self.consent, |sink| {
                backup::write(inspector, &self.namespace, &mut walk, sink, &self.file)
            })?;
            if count == 0 {
                note(format_args!(
                    "warning: {} has no entries; `cachekit ls` lists the namespaces",
                    self.namespace
                ));
            }
            if self.file != Path::new("-") {
                let text = format!("saved {} to {}", humane::entries(count), self.file.display());
                output.result(text, json!({ "namespace": self.namespace, "entries": count }))?;
            }
            walk.finish()
        })
    }
}
