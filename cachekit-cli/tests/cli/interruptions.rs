//! A signal ends a command, which first says or removes what it leaves behind.

use std::{
    fs,
    os::unix::process::ExitStatusExt,
    process::{Command, Stdio},
};

use cachekit_testbed::{Fault, PATIENCE, Proxy, Redis, wait_until};

use crate::{backup::FIXTURE, support::Shell};

const SIGNALS: [i32; 2] = [2, 15];

/// Sends `signal` while Redis has yet to answer a request with `word` in it. Gives standard error.
fn interrupted(arguments: &[&str], word: &'static str, signal: i32) -> String {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let shell = Shell::new(&["--redis", &proxy.url()]);
    fs::write(shell.path("u.csv"), "id\nraw\n").unwrap();
    fs::write(shell.path("backup"), FIXTURE).unwrap();
    proxy.arm(move |sent: &[u8]| String::from_utf8_lossy(sent).contains(word), Fault::Frozen);
    let child = shell.command(arguments).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("it gets there", PATIENCE, || proxy.fault() == Fault::Frozen);
    let kill = format!("kill -{signal} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(signal), "{output:?}");
    assert_eq!(fs::read_dir(shell.path("")).unwrap().count(), 2);
    String::from_utf8(output.stderr).unwrap()
}

#[test]
#[ignore = "needs redis-server"]
fn a_partial_write_is_told() {
    let replace = ["restore", "users", "backup", "--replace", "--yes"];
    for (arguments, word, told) in [
        (
            &["import", "users", "u.csv", "--key", "id"][..],
            "key:raw",
            "Some of the file may be stored",
        ),
        (&replace[..3], "key:raw", "Some of the backup may be stored"),
        (&replace, "PUBLISH", "The namespace's old entries may be gone, and nothing was restored"),
        (&replace, "key:raw", "The namespace's old entries are gone. Some of the backup"),
    ] {
        for signal in SIGNALS {
            let said = interrupted(arguments, word, signal);
            assert!(said.contains(&format!("interrupted. {told}")), "{said}");
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_partial_file_is_removed() {
    for signal in SIGNALS {
        assert_eq!(interrupted(&["backup", "users", "new"], "SCAN", signal), "");
    }
}
