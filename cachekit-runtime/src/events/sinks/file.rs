//! Events in a rotating JSON Lines file.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read, Seek, SeekFrom, Write},
    path::{self, PathBuf},
};

use cachekit_backends::{Error, ErrorKind};

use crate::{
    events::{Event, Sink},
    units::IntoSize,
};

const MOST_FILES: usize = 1000;

/// Appends each event to a file, as a line of JSON.
///
/// A full `events.jsonl` becomes `events.jsonl.1`, that becomes `events.jsonl.2`, and so on. Give each
/// sink, in each process, a path of its own.
///
/// ```no_run
/// # use cachekit::{Cache, events::{JsonLines, Route}};
/// let file = JsonLines::new("events.jsonl").max_size("16MiB").keep(3);
/// let cache = Cache::builder().sink("audit", file, Route::all()).build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct JsonLines {
    path: PathBuf,
    max_size: Result<u64, String>,
    keep: usize,
}

impl JsonLines {
    /// The file at `path`. It is created when the cache is built, in a folder that must exist.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), max_size: Ok(64 << 20), keep: 5 }
    }

    /// The size that a file does not pass, unless one line does. 64 MiB by default.
    pub fn max_size(self, size: impl IntoSize) -> Self {
        Self { max_size: size.into_size(), ..self }
    }

    /// How many files there are at most, with the current one: from 1 to 1,000, and 5 by default.
    pub fn keep(self, files: usize) -> Self {
        Self { keep: files, ..self }
    }

    /// Gives the size of a full file.
    pub(crate) fn check(&self) -> Result<u64, Error> {
        match &self.max_size {
            Err(problem) => Err(Error::config("max_size", problem)),
            Ok(0) => Err(Error::config("max_size", "must be at least 1 byte")),
            Ok(size) if (1..=MOST_FILES).contains(&self.keep) => Ok(*size),
            Ok(_) => Err(Error::config("keep", "must be between 1 and 1,000")),
        }
    }

    /// The current file, ready for a new line, and its size.
    fn resume(&self) -> io::Result<(BufWriter<File>, u64)> {
        // Rotation would rename a device, or the link to one.
        if fs::metadata(&self.path).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut file = File::options().read(true).append(true).create(true).open(&self.path)?;
        let (mut size, mut last) = (file.metadata()?.len(), *b"\n");
        if size > 0 {
            file.seek(SeekFrom::End(-1))?;
            file.read_exact(&mut last)?;
        }
        // A crash or a full disk cut the last line short.
        if last != *b"\n" {
            file.write_all(b"\n")?;
            size += 1;
        }
        Ok((BufWriter::new(file), size))
    }

    fn append(&self, events: &[Event], max_size: u64) -> io::Result<()> {
        // Opened for each batch, so that a file which was moved or deleted is made anew.
        let (mut file, mut size) = self.resume()?;
        for event in events {
            let line = event.to_json() + "\n";
            if size > 0 && size + line.len() as u64 > max_size {
                file.flush()?;
                drop(file);
                self.rotate()?;
                (file, size) = self.resume()?;
            }
            file.write_all(line.as_bytes())?;
            size += line.len() as u64;
        }
        file.flush()
    }

    fn rotate(&self) -> io::Result<()> {
        // Only the files ahead of a gap move, so that a repeated attempt deletes nothing more.
        let oldest = self.keep.saturating_sub(1);
        let free = (1..oldest).find(|&age| !self.aged(age).exists()).unwrap_or(oldest);
        if free == 0 {
            return fs::remove_file(&self.path);
        }
        (0..free).rev().try_for_each(|age| fs::rename(self.aged(age), self.aged(age + 1)))
    }

    fn aged(&self, age: usize) -> PathBuf {
        if age == 0 { self.path.clone() } else { self.path.with_added_extension(age.to_string()) }
    }
}

fn unwritable(cause: io::Error) -> Error {
    Error::caused(ErrorKind::Unavailable, "cannot write its file", cause)
}

impl Sink for JsonLines {
    fn open(&mut self) -> Result<(), Error> {
        self.check()?;
        // The working directory may change.
        self.path = path::absolute(&self.path).map_err(unwritable)?;
        self.resume().map(drop).map_err(unwritable)
    }

    fn write(&mut self, events: &[Event]) -> Result<(), Error> {
        self.append(events, self.check()?).map_err(unwritable)
    }
}
