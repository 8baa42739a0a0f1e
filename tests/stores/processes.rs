//! Real processes that share a store, restart, or are killed.

use std::{
    io::{BufRead, BufReader, Lines, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use cachekit_testbed::{PATIENCE, Postgres, wait_until};
use cachekit_tests::stores::{Role, add, patient};

use crate::support::Files;

struct Process {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Process {
    fn start(address: &str, mode: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_store_user"));
        let mut child = command
            .args([address, mode])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    fn ask(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.lines.next().unwrap().unwrap()
    }

    /// Calls the function. If its body runs, that gives `computed`.
    fn call(&mut self, computed: &str) -> String {
        Some(self.ask("call"))
            .filter(|answer| answer != "running")
            .unwrap_or_else(|| self.ask(computed))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

fn results_survive_a_restart(address: &str) {
    assert_eq!(Process::start(address, "call").call("first"), "first");
    assert_eq!(Process::start(address, "call").call("second"), "first");
    assert_eq!(Process::start(address, "call").ask("tag"), "Ok(())");
    assert_eq!(Process::start(address, "call").call("third"), "third");
}

fn acknowledged_writes_survive_a_kill(address: &str) {
    let mut writer = Process::start(address, "write");
    let mut lines: Vec<_> = writer.lines.by_ref().take(200).collect();
    writer.child.kill().unwrap();
    lines.extend(writer.lines.by_ref());
    drop(writer);

    let rows = add(patient(), Role::Source, address).build().unwrap().blocking().namespace("rows");
    assert!(lines.len() >= 200);
    for line in lines.into_iter().map(Result::unwrap) {
        let (writer, n) = line.split_once(' ').unwrap();
        let n: u64 = n.parse().unwrap();
        assert_eq!(rows.get(&format!("{writer}:{n}")).unwrap(), Some(n));
        assert!(rows.get(&format!("total:{writer}")).unwrap() >= Some(n));
    }
}

fn invalidation_wins_among_processes(address: &str) {
    let [mut slow, mut other] = [(); 2].map(|()| Process::start(address, "call"));
    for way in ["key", "tag", "clear"] {
        // Only `other` invalidates: a late message from `slow` would keep its result out too.
        assert_eq!(other.ask(way), "Ok(())");
        wait_until("the body runs", PATIENCE, || slow.ask("call") == "running");
        assert_eq!((other.ask(way), other.call("new")), ("Ok(())".to_owned(), "new".to_owned()));
        assert_eq!(slow.ask("old"), "old");
        assert_eq!(slow.call("again"), "new");
        assert_eq!(
            (other.ask(way), other.call("newer")),
            ("Ok(())".to_owned(), "newer".to_owned())
        );
        wait_until("the copy is dropped", PATIENCE, || slow.call("again") == "newer");
    }
}

#[test]
fn sqlite() {
    let files = Files::new();
    results_survive_a_restart(&files.address("sqlite"));
    acknowledged_writes_survive_a_kill(&files.address("sqlite"));
    invalidation_wins_among_processes(&files.address("sqlite"));
}

/// One process at a time can open its file.
#[test]
fn redb() {
    let files = Files::new();
    results_survive_a_restart(&files.address("redb"));
    acknowledged_writes_survive_a_kill(&files.address("redb"));
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn postgres() {
    let server = Postgres::start();
    results_survive_a_restart(&server.url());
    acknowledged_writes_survive_a_kill(&server.url());
    invalidation_wins_among_processes(&server.url());
}
