//! A running gateway.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use cachekit_testbed::{PATIENCE, wait_until};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::wire::{Answer, Resp};
use crate::support::Shell;

pub fn new_key(shell: &Shell, name: &str, role: &str) -> String {
    shell.ok(&["apikey", "create", name, "--role", role]).trim_end().to_owned()
}

pub fn in_checkout(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub struct Served {
    process: Child,
    log: NamedTempFile,
    pub http: String,
    pub resp: String,
    /// What its requests carry.
    pub key: String,
}

impl Served {
    /// On its own store, with an administrator's key.
    pub fn fresh(flags: &[&str]) -> (Shell, Self) {
        let shell = Shell::new(&[]);
        let served = Self::on(&shell, flags);
        (shell, served)
    }

    pub fn on(shell: &Shell, flags: &[&str]) -> Self {
        Self::spawn(shell, &new_key(shell, "root", "admin"), flags).listening()
    }

    /// On free ports, unless `flags` name others.
    pub fn spawn(shell: &Shell, key: &str, flags: &[&str]) -> Self {
        let mut command = shell.command(&["serve", "--json"]);
        for (flag, value) in [("--http", "0"), ("--resp", "0"), ("--timeout", "60s")] {
            if !flags.contains(&flag) {
                command.args([flag, value]);
            }
        }
        let log = NamedTempFile::new().unwrap();
        command.args(flags).env("CACHEKIT_MASTER_KEY", crate::program::KEY);
        let process =
            command.stdout(Stdio::piped()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        Self { process, log, http: String::new(), resp: String::new(), key: key.to_owned() }
    }

    pub fn listening(mut self) -> Self {
        let mut line = String::new();
        BufReader::new(self.process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let urls: Value = serde_json::from_str(&line).unwrap_or_else(|_| panic!("{}", self.log()));
        let address = |name| urls[name].as_str().unwrap().split_once("://").unwrap().1.to_owned();
        (self.http, self.resp) = (address("http"), address("resp"));
        self
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(text, PATIENCE, || self.log().contains(text));
    }

    /// `request` is a method, and a path under `/api/v1`.
    pub fn ask(&self, request: &str, body: &str) -> Answer {
        self.ask_with(request, &[], body.as_bytes())
    }

    pub fn ask_with(&self, request: &str, headers: &[&str], body: &[u8]) -> Answer {
        let key = format!("X-API-Key: {}", self.key);
        Answer::to(&self.http, request, &[&[&*key], headers].concat(), body).unwrap()
    }

    pub fn get(&self, path: &str) -> Answer {
        self.ask(&format!("GET {path}"), "")
    }

    pub fn redis(&self) -> Resp {
        let mut connection = Resp::to(&self.resp);
        assert_eq!(connection.ask(&format!("AUTH {}", self.key)), "+OK");
        connection
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("kill")
                .args(["-s", name, &self.process.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("it has ended", PATIENCE, || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap().code()
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        let _may_have_ended = (self.process.kill(), self.process.wait());
    }
}
