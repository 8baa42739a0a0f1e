//! Running the program in a folder of its own.

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

use cachekit::{Cache, backend::SqliteBackend};
use cachekit_testbed::PATIENCE;
use serde_json::Value;
use tempfile::TempDir;

use crate::program::{KEY, patient};

/// A working directory, and the arguments that name a cache.
pub struct Shell {
    folder: TempDir,
    target: Vec<String>,
}

impl Shell {
    /// `target` goes ahead of every command.
    pub fn new(target: &[&str]) -> Self {
        let target = target.iter().map(ToString::to_string).collect();
        Self { folder: TempDir::new().unwrap(), target }
    }

    /// On the store that [`sqlite_cache`](Self::sqlite_cache) opens.
    pub fn sqlite() -> Self {
        Self::new(&["--store", "sqlite:cache.db"])
    }

    pub fn sqlite_cache(&self) -> Cache {
        patient().backend(self.sqlite_store()).build().unwrap()
    }

    pub fn sqlite_store(&self) -> SqliteBackend {
        SqliteBackend::options().busy_timeout(PATIENCE).open(self.path("cache.db")).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// It sees none of the test's environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cachekit"));
        command.env_clear().current_dir(&self.folder).stdin(Stdio::null());
        command.args(&self.target).args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    pub fn run_with_key(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(arguments).env("CACHEKIT_MASTER_KEY", KEY))
    }

    /// Standard output, of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        self.run(arguments).ok()
    }

    /// The lines that a command prints under `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Vec<Value> {
        let printed = self.ok(&[&["--json"], arguments].concat());
        printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// Asserts the exit code, and a part of the message.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(self.code == Some(code) && self.stderr.contains(cause), "{self:?}");
        self
    }
}
