//! Keeping a backup or an export from replacing a database.

use std::{fs::File, io::Read, path::Path};

use crate::failure::{Failure, Result};

const SIGNATURES: [(&str, &[u8]); 2] =
    [("SQLite", b"SQLite format 3\0"), ("redb", b"redb\x1a\n\xa9\r\n")];
/// SQLite keeps a part of a database in files with these endings.
const COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];

/// Call it before any store is opened: closing a file drops all of a process's locks on it, and so SQLite's.
pub fn refuse_database(path: &Path) -> Result {
    let name = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let owner = COMPANIONS.iter().find_map(|ending| name.to_str()?.strip_suffix(ending));
    match kind_of(path).or_else(|| kind_of(Path::new(owner?))) {
        Some(kind) if path != Path::new("-") => Err(Failure::usage(format_args!(
            "{} is a file of a {kind} database, which is never replaced. Give another name",
            path.display()
        ))),
        _ => Ok(()),
    }
}

fn kind_of(path: &Path) -> Option<&'static str> {
    // Opening a pipe would wait for a writer.
    let (file, mut start) = (path.is_file().then(|| File::open(path))?.ok()?, Vec::new());
    file.take(16).read_to_end(&mut start).ok()?;
    SIGNATURES.iter().find(|(_, signature)| start.starts_with(signature)).map(|(kind, _)| *kind)
}
