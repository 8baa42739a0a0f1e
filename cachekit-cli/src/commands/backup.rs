use std::{
    io::Write,
    path::{Path, PathBuf},
};

use cachekit::inspect::Inspector;
use clap::Args;
use serde_json::json;

use crate::{
    archive::Writer,
    failure::{Failure, Result},
    target::{Missing, Target},
    terminal::{Consent, Output, Progress, humane, note},
    walk::Walk,
    whole_file::WholeFile,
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
        target.inspect(Missing::Refuse, |inspector| {
            let mut walk = Walk::new(inspector, Some(&self.namespace));
            let count = WholeFile::fill(&self.file, self.consent, |sink| {
                self.write(inspector, &mut walk, sink)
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

    fn write(&self, inspector: &Inspector, walk: &mut Walk<'_>, sink: impl Write) -> Result<u64> {
        let fail = |cause| Failure::file(&self.file, cause);
        let mut writer =
            Writer::start(sink, &self.namespace, inspector.has_source()).map_err(fail)?;
        let progress = Progress::counter("Saving");
        while let Some(entry) = walk.next()? {
            writer.add(&entry, walk.read_at).map_err(fail)?;
            progress.advance(1);
        }
        writer.finish().map_err(fail)
    }
}
