//! The stores that live in a file. What they have in common is tested once, for each format.

#[cfg(feature = "bloom")]
mod bloom;
mod files;
mod operations;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::{
    env,
    fmt::Debug,
    fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use cachekit_backends::{Backend, Error, ErrorKind};
use tempfile::TempDir;

use crate::MINUTE;

trait Format: Backend + Clone + Debug {
    const NAME: &str;

    fn open_with(path: &Path, options: Options) -> Result<Self, Error>;

    /// Makes a database that is not a store.
    fn make_foreign(path: &Path);

    /// Returns a [`snapshot`] from before the file was closed.
    fn set_version(path: &Path, version: i64) -> TempDir;

    fn at(path: &Path) -> Self {
        Self::open_with(path, Options::default()).unwrap()
    }
}

#[derive(Clone, Copy)]
struct Options {
    max_size: u64,
    sweep_interval: Duration,
    verify: bool,
    /// redb always is.
    #[cfg_attr(not(feature = "sqlite"), expect(dead_code))]
    exclusive: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { max_size: u64::MAX, sweep_interval: Duration::MAX, verify: true, exclusive: false }
    }
}

macro_rules! for_each_format {
    ($($test:ident),* $(,)?) => {
        #[cfg(feature = "redb")]
        mod redb {$(
            #[test]
            fn $test() {
                super::$test::<cachekit_backends::RedbBackend>();
            }
        )*}
        #[cfg(feature = "sqlite")]
        mod sqlite {$(
            #[test]
            fn $test() {
                super::$test::<cachekit_backends::SqliteBackend>();
            }
        )*}
    };
}
use for_each_format;

/// A path in a folder that lasts as long as the first of the pair.
fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    (folder, path)
}

/// A copy of the folder of an idle, open store: what a crash would leave.
fn snapshot(path: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(path.parent().unwrap()).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < MINUTE, "it never came true");
        thread::sleep(Duration::from_millis(5));
    }
}

/// `attempt` fails as `kind`, says so with the path, and leaves the file as it was.
#[track_caller]
fn assert_refused<T: Debug>(
    path: &Path,
    kind: ErrorKind,
    attempt: impl FnOnce() -> Result<T, Error>,
) {
    let before = fs::read(path).unwrap();
    let error = attempt().unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    let word = format!("{kind:?}").to_lowercase().replace("version", " version");
    let text = error.to_string();
    assert!(text.contains(&word) && text.contains(path.to_str().unwrap()), "{text}");
    assert!(fs::read(path).unwrap() == before, "the file changed: {error}");
}

const CHILD: &str = "CACHEKIT_TEST_STORE";

/// Runs `test` again in another process, after the shell commands of `setup`.
fn spawn_child(test: &str, path: &Path, setup: Option<&str>) -> Child {
    let program = env::current_exe().unwrap();
    let mut command = Command::new(&program);
    if let Some(setup) = setup {
        command = Command::new("sh");
        command.args(["-c", &format!("{setup}; exec \"$0\" \"$@\"")]).arg(program);
    }
    command.args(["--exact", test]).env(CHILD, path);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// The store's path, in a process that `spawn_child` started.
fn as_child() -> Option<PathBuf> {
    env::var_os(CHILD).map(PathBuf::from)
}

#[track_caller]
fn assert_passes(child: Child) {
    let output = child.wait_with_output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
}
