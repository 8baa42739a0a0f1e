//! Telling when a file has been written to its end.

use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

/// What programs call a file that they are still writing.
const UNFINISHED: [&str; 6] = [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];

/// A file's time and size.
pub type Look = (Option<SystemTime>, u64);

pub fn look_at(path: &Path) -> io::Result<Look> {
    fs::symlink_metadata(path).map(|it| (it.modified().ok(), it.len()))
}

pub struct Settling {
    pub time: Duration,
    /// How each file looked, and when it is due if that stays so. One that is passed over never is.
    files: HashMap<PathBuf, (Look, Option<Instant>)>,
}

impl Settling {
    pub fn new(time: Duration) -> Self {
        Self { time, files: HashMap::new() }
    }

    /// The finished files, folder by folder, and the oldest first.
    pub fn due(&mut self, folders: &[&Path]) -> io::Result<Vec<(Look, PathBuf)>> {
        let (mut files, mut due, now) = (HashMap::new(), Vec::new(), Instant::now());
        for folder in folders {
            let start = due.len();
            for entry in fs::read_dir(folder)? {
                let path = entry?.path();
                let Some(look) = look_at(&path).ok().filter(|_| is_wanted(&path)) else { continue };
                let unchanged = self.files.get(&path).filter(|it| it.0 == look);
                let due_at = unchanged.map_or(Some(now + self.time), |it| it.1);
                if due_at.is_some_and(|at| at <= now) && !is_being_written(&path) {
                    due.push((look, path.clone()));
                }
                files.insert(path, (look, due_at));
            }
            due[start..].sort();
        }
        self.files = files;
        Ok(due)
    }

    /// It is not due again unless it changes.
    pub fn pass_over(&mut self, path: PathBuf, look: Look) {
        self.files.insert(path, (look, None));
    }
}

fn is_wanted(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    !name.starts_with(['.', '~'])
        && !UNFINISHED.iter().any(|end| name.ends_with(end))
        && !path.is_dir()
}

/// Whether some process has it open for writing, as far as Linux lets this one see.
fn is_being_written(path: &Path) -> bool {
    let Ok(path) = fs::canonicalize(path) else { return false };
    let list = |folder: PathBuf| {
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    // The link of a descriptor has the permissions that it was opened with.
    let writes =
        |link: &PathBuf| fs::symlink_metadata(link).is_ok_and(|it| !it.permissions().readonly());
    let descriptors = list("/proc".into()).flat_map(|process| list(process.join("fd")));
    descriptors
        .filter(|link| fs::read_link(link).is_ok_and(|it| it == path))
        .any(|link| writes(&link))
}
