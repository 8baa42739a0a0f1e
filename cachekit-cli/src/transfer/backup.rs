//! A namespace as a backup.

use std::{io::Write, path::Path};

use cachekit::inspect::Inspector;

use crate::{
    archive::Writer,
    failure::{Failure, Result},
    terminal::Progress,
    walk::Walk,
};

/// Writes what `walk` finds of `namespace` to the `sink` of the file `name`, and counts it.
pub fn write(
    inspector: &Inspector,
    namespace: &str,
    walk: &mut Walk<'_>,
    sink: impl Write,
    name: &Path,
) -> Result<u64> {
    let fail = |cause| Failure::file(name, cause);
    let mut writer = Writer::start(sink, namespace, inspector.has_source()).map_err(fail)?;
    let progress = Progress::counter("Saving");
    while let Some(entry) = walk.next()? {
        writer.add(&entry, walk.read_at).map_err(fail)?;
        progress.advance(1);
    }
    writer.finish().map_err(fail)
}
