//! A file that appears under its name only when it is complete.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use flate2::{Compression, write::GzEncoder};
use tempfile::TempPath;

use crate::{
    failure::{Failure, Result},
    terminal::{Consent, on_interruption},
};

/// If it fails or is interrupted, it leaves nothing behind. Only its owner
/// can read it.
pub struct WholeFile {
    writer: BufWriter<Box<dyn Write>>,
    path: PathBuf,
    /// `None` for standard output, a pipe or a device, which are written in place.
    draft: Option<(File, TempPath)>,
}

impl WholeFile {
    /// Makes the file of what `write` writes, in gzip if its name ends in `.gz`. `-` is standard output.
    /// Replacing a file needs `consent`.
    pub fn fill<T>(
        path: &Path,
        consent: Consent,
        write: impl FnOnce(&mut dyn Write) -> Result<T>,
    ) -> Result<T> {
        let mut file = Self::create(path, consent)?;
        let outcome = if path.extension().is_some_and(|it| it.eq_ignore_ascii_case("gz")) {
            compress(&mut file, path, write)?
        } else {
            write(&mut file)?
        };
        file.commit().map(|()| outcome)
    }

    fn create(path: &Path, consent: Consent) -> Result<Self> {
        let fail = |cause| Failure::file(path, cause);
        let new = |sink, path, draft| Self {
            writer: BufWriter::with_capacity(1 << 16, sink),
            path,
            draft,
        };
        if path == Path::new("-") {
            return Ok(new(Box::new(io::stdout()), "standard output".into(), None));
        }
        let path = match fs::metadata(path) {
            Ok(old) if old.is_file() => {
                if old.len() > 0 {
                    consent.ask(format_args!("replace the file {}", path.display()))?;
                }
                // A link is to keep pointing at it.
                fs::canonicalize(path).map_err(fail)?
            }
            Ok(_) => {
                let device = File::options().write(true).open(path).map_err(fail)?;
                return Ok(new(Box::new(device), path.into(), None));
            }
            Err(_) => std::path::absolute(path).map_err(fail)?,
        };
        let folder = path.parent().unwrap_or(&path);
        fs::metadata(folder).map_err(fail)?;
        let draft =
            tempfile::Builder::new().prefix(".cachekit-").suffix(".partial").tempfile_in(folder);
        let (file, draft) = draft.map_err(fail)?.into_parts();
        let leftover = draft.to_path_buf();
        on_interruption(move || {
            let _gone_if_committed = fs::remove_file(&leftover);
        })?;
        Ok(new(Box::new(file.try_clone().map_err(fail)?), path, Some((file, draft))))
    }

    /// Puts the file on the disk, and then gives it its name.
    fn commit(mut self) -> Result {
        let fail = |cause| Failure::file(&self.path, cause);
        self.writer.flush().map_err(fail)?;
        let Some((file, draft)) = self.draft else { return Ok(()) };
        file.sync_all().map_err(fail)?;
        draft.persist(&self.path).map_err(|refused| fail(refused.error))?;
        // Not every system can sync a folder.
        let _best_effort = self.path.parent().map(|it| File::open(it)?.sync_all());
        Ok(())
    }
}

/// Puts what `write` writes into the `sink` of the file `name`, in gzip.
pub fn compress<T>(
    sink: impl Write,
    name: &Path,
    write: impl FnOnce(&mut dyn Write) -> Result<T>,
) -> Result<T> {
    let mut gzip = BufWriter::with_capacity(1 << 16, GzEncoder::new(sink, Compression::fast()));
    let outcome = write(&mut gzip)?;
    let finished = gzip.into_inner().map_err(io::Error::from).and_then(GzEncoder::finish);
    finished.map(|_| outcome).map_err(|cause| Failure::file(name, cause))
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
