//! Finding the cache.

use std::fs;

use cachekit_testbed::{PATIENCE, wait_until};

use crate::{
    program::KEY,
    support::{Ran, Shell},
};

#[test]
fn a_store_is_the_one_that_the_library_opens() {
    let shell = Shell::sqlite();
    assert_eq!(shell.json(&["set", "users", "1", "[7]", "--ttl", "10h"])[0]["key"], "1");
    let users = shell.sqlite_cache().namespace("users").blocking();
    assert_eq!(users.get::<Vec<u8>>("1").unwrap(), Some(vec![7]));
}

#[test]
fn a_store_is_closed_so_that_its_file_alone_can_be_copied() {
    let (shell, copy) = (Shell::sqlite(), Shell::sqlite());
    // Closing is given up after a while, which a paused machine can use up.
    wait_until("the log is folded in", PATIENCE, || {
        shell.ok(&["set", "n", "k", "7", "--ttl", "10h"]);
        !shell.path("cache.db-wal").exists()
    });
    fs::copy(shell.path("cache.db"), copy.path("cache.db")).unwrap();
    assert_eq!(copy.json(&["get", "n", "k"])[0]["value"], 7);
}

#[test]
fn no_cache_is_a_mistake() {
    Shell::new(&[]).run(&["set", "a", "b", "1"]).fails(2, "no cache is named");
}

const CONFIG: &str = r#"
[caches.shop]
key_prefix = "shop:"
disabled = true
writes = { strategy = "back" }
source = { store = "sqlite", path = "cache.db" }

[caches.pages]
ttl = 60
"#;

#[test]
fn only_a_command_that_writes_values_makes_a_store() {
    for target in [
        &["--store", "sqlite:cache.db"][..],
        &["--store", "redb:cache.db"],
        &["--config", "c.toml", "--cache", "shop"],
    ] {
        let shell = Shell::new(target);
        fs::write(shell.path("c.toml"), CONFIG).unwrap();
        for command in [
            &["ls"][..],
            &["doctor"],
            &["get", "n", "k"],
            &["backup", "n", "f"],
            &["invalidate", "key", "n", "k"],
        ] {
            shell.run(command).fails(2, "there is no");
        }
        assert_eq!(fs::read_dir(shell.path("")).unwrap().count(), 1);
        shell.ok(&["set", "n", "k", "7", "--ttl", "10h"]);
        assert_eq!(shell.json(&["get", "n", "k"])[0]["value"], 7);
    }
}

#[test]
fn variables_name_a_cache_unless_a_flag_does() {
    let shell = Shell::new(&[]);
    fs::write(shell.path("c.toml"), CONFIG).unwrap();
    shell.ok(&["set", "n", "k", "7", "--config", "c.toml", "--cache", "shop"]);
    let variables = [("CACHEKIT_STORE", "sqlite:cache.db"), ("CACHEKIT_KEY_PREFIX", "shop:")];
    assert!(Ran::of(shell.command(&["ls"]).envs(variables)).ok().starts_with("n\t(records)\t1\t"));
    let off = [("CACHEKIT_REDIS_URL", "off"), ("REDIS_URL", "nonsense")];
    Ran::of(shell.command(&["ls"]).envs(variables).envs(off)).ok();
    let mut flagged = shell.command(&["ls", "--store", "sqlite:cache.db"]);
    Ran::of(flagged.env("REDIS_URL", "nonsense")).fails(0, "--key-prefix");
    shell.run(&["ls", "--config", "c.toml", "--cache", "pages"]).fails(2, "in memory only");
    shell.run(&["ls", "--config", "c.toml"]).fails(2, "\"shop\"");
    shell
        .run(&["ls", "--config", "c.toml", "--store", "sqlite:cache.db"])
        .fails(2, "cannot be used with");
}

#[test]
fn no_password_or_key_is_printed_wherever_it_is_given() {
    let (shell, url) = (Shell::new(&[]), "redis://user:hunter2@127.0.0.1:0/x");
    for arguments in [
        &["ls", "--redis", url][..],
        &["ls", "--store", url],
        &["ls", "--store", "postgres://user:hunter2@127.0.0.1:0/x"],
        &["ls", "--config", url],
        &["ls", &format!("--store-role={url}")],
        &[url],
        &["doctor", KEY],
        &["ls", "--master-key", KEY],
        &["set", "n", "k", "1", "--store", "sqlite:cache.db", "--master-key-file", KEY],
    ] {
        let ran = shell.run(arguments);
        let printed = format!("{ran:?}");
        assert!(
            ran.code > Some(1) && !printed.contains("hunter2") && !printed.contains(KEY),
            "{printed}"
        );
    }
    let help = Ran::of(shell.command(&["--help"]).env("CACHEKIT_REDIS_URL", url)).ok();
    assert!(help.contains("CACHEKIT_REDIS_URL") && !help.contains("hunter2"));
}
