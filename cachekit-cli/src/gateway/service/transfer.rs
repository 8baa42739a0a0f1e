//! What the command can do too: importing, exporting and invalidating functions.

use std::{
    fs::File,
    io::{BufWriter, Seek},
    path::Path,
    sync::Arc,
};

use serde::Serialize;

use super::{gateway::Gateway, region::Region};
use crate::{
    functions,
    gateway::refusal::Result,
    records::{self, Format},
    transfer::{InputFile, export, import},
    walk::Walk,
};

#[derive(Serialize)]
pub struct Imported {
    pub imported: u64,
    duplicates: usize,
    pub notes: Vec<String>,
}

impl Gateway {
    /// Messages call the `file` by `name`.
    pub async fn import(
        self: &Arc<Self>,
        region: Region,
        (name, file): (String, File),
        format: Format,
        mut settings: import::Settings,
    ) -> Result<Imported> {
        let mut renames = region.renames().await?;
        if format.is_table() && !settings.options.keep_names {
            // A header's names are made plain before these apply.
            for (old, new) in renames.clone() {
                renames.entry(records::plain(&old)).or_insert(new);
            }
        }
        self.job(move |gateway| {
            let (limits, options) = (&gateway.limits, &mut settings.options);
            options.max_record.0 = limits.body_bytes() as u64;
            let input = InputFile::bounded(name, file, limits.max_import.0);
            let import = import::Import::check(input, format, &settings, &renames)?;
            import.store(&region.keys, settings.ttl.unwrap_or(region.default_ttl))?;
            Ok(Imported {
                imported: import.total(),
                duplicates: import.duplicates(),
                notes: import.notes,
            })
        })
        .await
    }

    /// The whole export in a file with no name, so that a failure comes before any of it is sent.
    pub async fn export(
        self: &Arc<Self>,
        region: Region,
        format: Format,
        settings: export::Settings,
    ) -> Result<File> {
        self.job(move |Gateway { inspector, .. }| {
            let mut file = tempfile::tempfile()?;
            let mut walk =
                Walk::new(inspector, Some(&region.name)).only(|id| id.function.is_none());
            let (mut sink, name) = (BufWriter::new(&mut file), Path::new("the export"));
            settings.write(inspector, &mut walk, format, &mut sink, name)?;
            drop(sink);
            walk.finish()?;
            file.rewind()?;
            Ok(file)
        })
        .await
    }

    /// `name` can be the end of its path. Gives the function, if any stored entry is from it.
    pub async fn invalidate_function(
        self: &Arc<Self>,
        region: Region,
        name: String,
    ) -> Result<Option<String>> {
        self.job(move |Gateway { inspector, .. }| {
            let function = functions::resolve(inspector, &region.name, &name)?;
            functions::invalidate(inspector, &region.name, &name, function.as_deref())?;
            Ok(function)
        })
        .await
    }
}
