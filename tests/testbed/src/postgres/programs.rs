//! Finding PostgreSQL's server programs, which most distributions keep off the `PATH`.
//!
//! xtask includes this file too, so that it installs exactly what the tests would miss.

use std::{env, fs, path::PathBuf};

/// A folder, how the names of its versioned subfolders begin, and the way from there.
const USUAL_PLACES: &[(&str, &str, &str)] = &[
    ("/usr/lib/postgresql", "", "bin"),
    ("/usr/lib", "postgresql", "bin"),
    ("/usr/libexec", "postgresql", ""),
    ("/usr", "pgsql-", "bin"),
    ("/usr/local", "pgsql", "bin"),
    ("/usr/local/opt", "postgresql", "bin"),
    ("/opt/homebrew/opt", "postgresql", "bin"),
];

/// The folder that holds the server, `initdb` and `psql`. A client alone does not count.
pub fn folder() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let usual = USUAL_PLACES.iter().flat_map(|&(parent, start, rest)| {
        let mut versions: Vec<_> = fs::read_dir(parent).into_iter().flatten().flatten().collect();
        versions.retain(|entry| entry.file_name().to_string_lossy().starts_with(start));
        // By length first, so that 15 is newer than 9.
        versions.sort_by_key(|entry| (entry.file_name().len(), entry.file_name()));
        versions.into_iter().rev().map(move |entry| entry.path().join(rest))
    });
    env::split_paths(&path)
        .chain(usual)
        .find(|folder| ["postgres", "initdb", "psql"].iter().all(|it| folder.join(it).is_file()))
}
