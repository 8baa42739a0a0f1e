//! The inbox, and scheduled backups.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use cachekit_testbed::{PATIENCE, wait_until};

use super::harness::Served;
use crate::support::Shell;

fn names(folder: &Path) -> Vec<String> {
    let entries =
        fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = entries.collect();
    names.sort();
    names
}

#[test]
#[cfg(target_os = "linux")]
fn the_inbox_takes_a_file_once_it_is_whole() {
    let (shell, served) =
        Served::fresh(&["--inbox", "in", "--inbox-settle", "50ms", "--inbox-key", "a.b=sku"]);
    let inbox = shell.path("in");
    let mut slow = File::create(inbox.join("users.monday.csv")).unwrap();
    slow.write_all(b"id,name\n1,Ada\n2,Gr").unwrap();
    fs::write(inbox.join("users.csv.part"), "id\n9\n").unwrap();
    fs::write(inbox.join("a%2Eb.jsonl"), r#"{"sku":"x"}"#).unwrap();
    fs::write(inbox.join("users.bad.csv"), "id,name\n3,Cy\n3,Di\n").unwrap();
    fs::write(inbox.join("cachekit%2Egateway.csv"), "id\naccounts\n").unwrap();
    fs::write(inbox.join("notes.doc"), "").unwrap();
    fs::write(shell.path("private.csv"), "id\nsecret\n").unwrap();
    std::os::unix::fs::symlink("../private.csv", inbox.join("users.link.csv")).unwrap();

    // The file that is still open is older than those that have been taken.
    wait_until("the others are taken", PATIENCE, || {
        names(&inbox).len() == 5 && names(&inbox.join("working")).is_empty()
    });
    assert_eq!(names(&inbox), ["done", "failed", "users.csv.part", "users.monday.csv", "working"]);
    assert_eq!(served.get("/cache/a.b/x").ok(), r#"{"sku":"x"}"#);
    slow.write_all(b"ace\n").unwrap();
    drop(slow);
    wait_until("it is done", PATIENCE, || names(&inbox.join("done")).len() == 2);
    assert_eq!(
        served
            .get("/namespaces/users/export?format=tsv&key=id")
            .ok()
            .trim_start_matches('\u{feff}'),
        "id\tname\n1\tAda\n2\tGrace\n"
    );

    let failed = names(&inbox.join("failed"));
    let reports = failed.iter().filter(|name| name.ends_with(".error.txt"));
    let reports: String =
        reports.map(|name| fs::read_to_string(inbox.join("failed").join(name)).unwrap()).collect();
    assert_eq!(failed.len(), 8);
    for cause in [
        "users.bad.csv:3: the key `3` is also on line 2",
        "own namespace",
        "does not end in",
        "not a plain file",
    ] {
        assert!(reports.contains(cause), "{reports}");
    }
}

#[test]
fn a_file_that_cannot_be_put_away_is_imported_once() {
    let (shell, served) = Served::fresh(&["--inbox", "in", "--inbox-settle", "50ms"]);
    fs::remove_dir(shell.path("in/done")).unwrap();
    fs::write(shell.path("in/done"), "not a folder").unwrap();
    let drop_in = |name: &str, content: &str| {
        fs::write(shell.path("draft"), content).unwrap();
        fs::rename(shell.path("draft"), shell.path("in").join(name)).unwrap();
        served.wait_for_log(&format!("{name} is left alone"));
    };
    drop_in("users.csv", "id\n1\n");
    served.ask("DELETE /cache/users/1", "").ok();
    drop_in("users.later.csv", "id\n2\n");
    assert_eq!([1, 2].map(|id| served.get(&format!("/cache/users/{id}")).status), [404, 200]);
}

#[test]
fn an_empty_store_pushes_out_no_backup() {
    let (shell, old) = (Shell::new(&[]), "2001-01-01T00_00_00.000Z");
    fs::create_dir_all(shell.path("saved").join(old)).unwrap();
    let served =
        Served::spawn(&shell, "", &["--backup-dir", "saved", "--backup-keep", "1"]).listening();
    served.wait_for_log("no backup was made: the store is empty");
    assert_eq!(names(&shell.path("saved")), [".lock", old]);
}

#[test]
fn backups_are_made_pruned_and_can_be_restored() {
    let (shell, first) = Served::fresh(&[]);
    first.ask("PUT /cache/..%2Fup/k", "1").ok();
    fs::create_dir_all(shell.path("saved/mine")).unwrap();
    let flags = |every| ["--backup-dir", "saved", "--backup-keep", "2", "--backup-every", every];
    let mut served = Served::spawn(&shell, &first.key, &flags("100ms")).listening();
    wait_until("four are made", PATIENCE, || {
        served.log().matches("backed up 2 entries").count() >= 4
    });
    served.signal("TERM");
    assert_eq!(served.exit_code(), Some(0));

    let kept = names(&shell.path("saved"));
    assert_eq!((kept.len(), &*kept[0], &*kept[3]), (4, ".lock", "mine"), "{kept:?}");
    assert!(served.log().lines().rfind(|it| it.contains("backed up")).unwrap().ends_with(&kept[2]));
    let latest = shell.path("saved").join(&kept[2]);
    assert_eq!(names(&latest), ["%2E%2E%2Fup.jsonl.gz", "cachekit%2Egateway.jsonl.gz"]);

    let elsewhere = Shell::new(&["--store", "sqlite:new.db"]);
    for (namespace, file) in ["../up", "cachekit.gateway"].into_iter().zip(names(&latest)) {
        elsewhere.ok(&["restore", namespace, latest.join(file).to_str().unwrap()]);
    }
    assert_eq!(
        Served::spawn(&elsewhere, &first.key, &[]).listening().get("/cache/..%2Fup/k").ok(),
        "1"
    );
}
