//! What `invalidate` asks, and what it leaves alone. stores.rs has what it reaches.

use std::{sync::Barrier, thread};

use cachekit::{cache, testing::Scope};

use crate::{
    program::{self, patient, pin, user},
    support::{Ran, Shell},
};

#[cache(name = "admin::user", namespace = "users", skip(body))]
fn admin(body: &dyn Fn() -> u32) -> u32 {
    body()
}

#[test]
fn nothing_wide_is_invalidated_without_consent() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    user(1, "kept");
    for scope in [&["function", "users", "user"][..], &["tag", "user:1"], &["namespace", "users"]] {
        shell.run(&[&["invalidate"], scope].concat()).fails(6, "--yes");
    }
    shell.run(&["invalidate", "key", "users", "--yes"]).fails(2, "<KEYS>");
    assert_eq!(shell.json(&["keys", "users"]).len(), 1);
}

#[test]
fn what_an_invalidation_may_have_missed_is_said() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    let _stored = (user(1, "a"), pin(1, "a"), admin(&|| 1));
    shell
        .run(&["invalidate", "function", "users", "user", "-y"])
        .fails(2, "admin::user, app::user@2");
    shell.run(&["invalidate", "function", "users", "ser", "-y"]).fails(0, "no stored entry");
    assert_eq!(shell.json(&["keys", "users"]).len(), 3);
    shell.run(&["invalidate", "tag", "user:1", "-y"]).fails(0, "secure functions are not reached");
    assert_eq!(shell.json(&["keys", "users"]).len(), 2);
}

#[test]
fn a_name_with_nothing_under_it_is_warned_of() {
    let shell = Shell::sqlite();
    shell.ok(&["set", "live", "cr\r", "1", "--ttl", "10h"]);
    let invalidate = |scope: &[&str]| shell.run(&[&["invalidate"], scope, &["-y"]].concat());
    invalidate(&["key", "live", "typo"]).fails(0, "warning: live has no key typo");
    invalidate(&["key", "live", r"cr\r"]).fails(0, "give the character itself");
    invalidate(&["namespace", "live::*"])
        .fails(0, "nothing is stored in")
        .fails(0, "not a pattern");
    let exact = shell.json(&["keys", "live"])[0]["key"].clone();
    assert_eq!(invalidate(&["key", "live", exact.as_str().unwrap()]).stderr, "");
    shell.ok(&["set", "live", "k", "1", "--ttl", "10h"]);
    assert_eq!(invalidate(&["namespace", "live"]).stderr, "");
}

#[test]
fn a_wrong_master_key_is_warned_of() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    pin(1, "1234");
    let by_tag = ["invalidate", "tag", "user:1", "-y"];
    Ran::of(shell.command(&by_tag).env("CACHEKIT_MASTER_KEY", "1".repeat(64)))
        .fails(0, "opens none");
    assert_eq!(shell.json(&["keys", "users"]).len(), 1);
    assert_eq!(shell.run_with_key(&by_tag).stderr, "");
    assert!(shell.json(&["keys", "users"]).is_empty());
}

#[test]
fn a_computation_that_began_earlier_is_not_stored() {
    let shell = Shell::sqlite();
    let (cache, _inside) = program::start(patient().backend(shell.sqlite_store()));
    let key = admin_entry().key().unwrap();
    for scope in [["key", "users", &key], ["function", "users", "admin::user"]] {
        let meeting = Barrier::new(2);
        let ran = thread::scope(|threads| {
            threads.spawn(|| {
                let _inside = Scope::with(cache.clone()).enter();
                admin(&|| {
                    meeting.wait();
                    meeting.wait();
                    1
                })
            });
            meeting.wait();
            let ran = shell.run(&[&["invalidate"][..], &scope, &["-y"]].concat());
            meeting.wait();
            ran
        });
        ran.ok();
        shell.run(&["get", "users", &key]).fails(1, "has no key");
    }
}

#[test]
fn records_go_only_when_asked() {
    let shell = Shell::sqlite();
    shell.ok(&["set", "n", "a", "1", "--store-role", "source"]);
    shell.ok(&["set", "n", "b", "2"]);
    shell.run(&["invalidate", "key", "n", "a"]).fails(0, "--delete");
    shell.run(&["invalidate", "key", "n", "a", "--delete"]).fails(6, "--yes");
    assert_eq!(shell.ok(&["keys", "n"]).lines().count(), 2);
    shell.ok(&["invalidate", "key", "n", "a", "--delete", "--yes"]);
    assert!(shell.ok(&["keys", "n"]).starts_with("b\tforever\t"));
}
