//! A file that is read more than once: to check it, and then to use it.

use std::{
    cell::RefCell,
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek, Write},
    path::{Path, PathBuf},
};

use flate2::bufread::MultiGzDecoder;

use crate::{
    failure::{Failure, Result},
    terminal::Progress,
};

const GZIP: [u8; 2] = [0x1f, 0x8b];

pub struct InputFile {
    pub name: PathBuf,
    /// Of a stream, a copy of as much as has been read, so that a bad one is refused before its end.
    file: File,
    stream: RefCell<Option<Box<dyn Read>>>,
    /// How much its content may be, once it is out of any gzip.
    largest: u64,
}

impl InputFile {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name: PathBuf = if is_stdin { "standard input".into() } else { path.to_owned() };
        let spool = |stream: Box<dyn Read>| Ok((tempfile::tempfile()?, Some(stream)));
        let opened = if is_stdin {
            spool(Box::new(io::stdin()))
        } else {
            File::open(path).and_then(|mut file| match file.stream_position() {
                Ok(_) => Ok((file, None)),
                Err(_) => spool(Box::new(file)),
            })
        };
        let (file, stream) = opened.map_err(|cause| Failure::file(&name, cause))?;
        Ok(Self { name, file, stream: stream.into(), largest: u64::MAX })
    }

    /// A file that is open already, and is refused if it unpacks to more than `largest` bytes.
    pub fn bounded(name: impl Into<PathBuf>, file: File, largest: u64) -> Self {
        Self { name: name.into(), file, stream: RefCell::default(), largest }
    }

    /// Gives `work` the content from its start, without any gzip, and shows the progress.
    pub fn pass<T>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        let (mut file, fail) = (&self.file, |cause| Failure::file(&self.name, cause));
        let size = file.rewind().and_then(|()| file.metadata()).map_err(fail)?.len();
        let progress = match *self.stream.borrow() {
            Some(_) => Progress::stream(doing),
            None => Progress::bytes(doing, size),
        };
        let mut raw = BufReader::with_capacity(1 << 16, progress.reading(file.chain(Unread(self))));
        if raw.fill_buf().map_err(fail)?.starts_with(&GZIP) {
            work(&mut Bounded(MultiGzDecoder::new(raw), self.largest))
        } else {
            work(&mut raw)
        }
    }
}

/// A reader, and how many more bytes it may give.
struct Bounded<R>(R, u64);

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1 = self.1.checked_sub(count as u64).ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidData, "it unpacks to more than --max-import")
        })?;
        Ok(count)
    }
}

/// The rest of a stream, which is added to the copy as it is read.
struct Unread<'a>(&'a InputFile);

impl Read for Unread<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut stream = self.0.stream.borrow_mut();
        let count = stream.as_mut().map_or(Ok(0), |stream| stream.read(buffer))?;
        if count == 0 && !buffer.is_empty() {
            *stream = None;
        }
        (&self.0.file).write_all(&buffer[..count]).map(|()| count)
    }
}
