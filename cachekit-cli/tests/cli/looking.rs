//! `ls`, `keys`, `get`, `set` and `watch`, and how they print.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader},
    process::Stdio,
    sync::mpsc,
    thread,
};

use cachekit::{Format, backend::Backend, cache};
use cachekit_testbed::PATIENCE;
use futures_lite::future::block_on;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    program::{self, greet, greet_cache, greet_entry, patient, user, user_cache, user_entry},
    support::{Ran, Shell},
};

#[derive(Clone, Deserialize, Serialize)]
struct Order {
    total: u64,
    lines: BTreeMap<u8, String>,
}

#[cache(namespace = "shop", ttl = "10h", stale_if_error = "100h", tags("b", "a:{id}"))]
fn order(id: u64) -> Result<Order, String> {
    Ok(Order { total: u64::MAX, lines: [(7, "tea ".repeat(500))].into() })
}

#[cache::secure(namespace = "ward", ttl = "10h", tenant = clinic, tags("patient"))]
fn diagnosis(clinic: u32) -> String {
    format!("flu in {clinic}")
}

#[test]
fn get_gives_the_value_with_its_ttl_size_and_tags() {
    for format in [Format::MessagePack, Format::Json] {
        let shell = Shell::sqlite();
        let _program = program::start(patient().format(format).backend(shell.sqlite_store()));
        order(1).unwrap();
        let key = order_entry(1).key().unwrap();
        let got = &shell.json(&["get", "shop", &key])[0];
        assert_eq!(
            got["value"],
            json!({ "total": u64::MAX, "lines": { "7": "tea ".repeat(500) } })
        );
        assert_eq!(got["tags"], json!(["a:1", "b"]));
        assert!(
            (9 * 3_600_000..=10 * 3_600_000).contains(&got["ttl_ms"].as_u64().unwrap()),
            "{got}"
        );
        assert_eq!(
            got["bytes"],
            block_on(shell.sqlite_store().get(&key)).unwrap().unwrap().bytes.len()
        );
        assert!(
            shell.ok(&["get", "shop", &key]).contains(r#"{"total":18446744073709551615,"lines""#)
        );
        shell.run(&["get", "other", &key]).fails(1, "has no key");
        shell.run(&["set", "shop", &key, "1"]).fails(2, "a function's entry");
    }
}

#[test]
fn a_secure_value_needs_its_key_and_tenant() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    diagnosis(7);
    let key = diagnosis_entry(7).key().unwrap();
    let get = ["get", "ward", &key, "--tenant", "7"];
    let locked = shell.run(&get).fails(2, "is encrypted");
    assert!(locked.stdout.contains("(secret)") && !locked.stdout.contains("flu"), "{locked:?}");
    shell.run_with_key(&get[..3]).fails(2, "--tenant");
    assert!(shell.run_with_key(&get).ok().contains("\"flu in 7\""));

    std::fs::write(
        shell.path("keys"),
        format!("\u{feff}{}\r\n{}\r\n", "1".repeat(64), program::KEY),
    )
    .unwrap();
    assert_eq!(
        shell.json(&[&get[..], &["--master-key-file", "keys"]].concat())[0]["value"],
        "flu in 7"
    );
}

#[test]
fn interop_entries_are_listed_and_look_alikes_are_not() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    greet(1, "hello");
    block_on(shell.sqlite_store().set(&format!("other:app:{}", "a".repeat(64)), b"x", None))
        .unwrap();
    assert_eq!(shell.ok(&["ls"]), "users\tgreet\t1\t6 B\n");
    let key = greet_entry(1).key().unwrap();
    assert_eq!(shell.json(&["keys", "users"])[0]["key"], key);
    assert_eq!(shell.json(&["get", "users", &key])[0]["value"], "hello");
    shell.ok(&["invalidate", "key", "users", &key]);
    program::becomes(greet, 1, "again");
}

#[test]
fn namespaces_that_start_alike_are_apart() {
    let shell = Shell::sqlite();
    let cache = shell.sqlite_cache();
    let names = ["a", "a*", "a:b", "a:key:", "é"];
    names.iter().for_each(|name| {
        cache.namespace(name).blocking().set_bytes("k:%", name.as_bytes()).unwrap()
    });
    for name in names {
        assert_eq!(
            shell.json(&["keys", name]).iter().map(|it| &it["key"]).collect::<Vec<_>>(),
            ["k:%"]
        );
    }
    assert_eq!(shell.json(&["get", "a", "k:%"])[0]["value"], json!({ "$base64": "YQ==" }));
}

#[test]
fn stored_text_cannot_drive_the_terminal() {
    let (shell, evil) = (Shell::sqlite(), "a\u{1b}[2J\n\u{9b}\u{7f}\u{202e}b");
    shell.sqlite_cache().namespace(evil).blocking().set(evil, evil).unwrap();
    for command in [&["ls"][..], &["keys", evil], &["get", evil, evil], &["get", evil, "\u{1b}"]] {
        for json in [&[][..], &["--json"]] {
            let Ran { stdout, stderr, .. } = shell.run(&[command, json].concat());
            let printed = stdout + &stderr;
            assert!(printed.contains("a\\u001b[2J\\n\\u009b\\u007f\\u202eb"), "{printed:?}");
            assert!(
                printed.chars().all(|it| it.is_ascii_graphic() || " \t\n".contains(it)),
                "{printed:?}"
            );
        }
    }
    assert_eq!(shell.json(&["get", evil, evil])[0]["value"], evil);
}

#[test]
fn damage_is_reported_and_the_rest_is_listed() {
    let shell = Shell::sqlite();
    shell.ok(&["set", "n", "good", "1", "--ttl", "10h"]);
    block_on(shell.sqlite_store().set("ns:n:key:bad", b"junk", None)).unwrap();
    let listed = shell.run(&["keys", "n"]).fails(1, "1 entry as damaged, such as bad in n");
    assert!(listed.stdout.starts_with("good\t"));
    shell.run(&["get", "n", "bad"]).fails(4, "not written by cachekit");
}

#[test]
fn set_refuses_what_it_would_change() {
    let shell = Shell::sqlite();
    shell.run(&["set", "n", "k", "Ada"]).fails(4, "--text");
    shell.run(&["set", "n", "k", "[18446744073709551616]"]).fails(4, "past 64 bits");
    shell.run(&["set", "n", "k", r#"{"a":1,"a":2}"#]).fails(4, "the field `a` twice");
    shell.run(&["set", "n", "k", "1", "--ttl", "0"]).fails(2, "zero");
    assert!(!shell.path("cache.db").exists());
    for (arguments, value) in [
        (&["-7"][..], json!(-7)),
        (&["007", "--text"], json!("007")),
        (&[r#"["\"18446744073709551616", 1e30]"#], json!(["\"18446744073709551616", 1e30])),
    ] {
        shell.ok(&[&["set", "n", "k", "--ttl", "forever"], arguments].concat());
        assert_eq!(shell.json(&["get", "n", "k"])[0]["value"], value);
    }
}

#[test]
fn set_keeps_the_order_of_fields_and_confirms_the_ttl_as_given() {
    let (shell, value) = (Shell::sqlite(), r#"{"b":1,"a":2}"#);
    assert_eq!(shell.ok(&["set", "n", "k", value, "--ttl", "1h"]), "set k in n; TTL 1h\n");
    assert!(shell.ok(&["get", "n", "k"]).contains(value));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let shell = Shell::sqlite();
    shell.ok(&["set", "n", "k", "1", "--ttl", "10h"]);
    for command in [&["keys", "n"][..], &["backup", "n", "-"], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Ran::of(shell.command(command).stdout(writer));
        assert_eq!((ran.code, &*ran.stderr), (Some(0), ""));
    }
    assert!(shell.ok(&["completions", "bash"]).contains("--skip-unfit"));
}

#[test]
fn watch_prints_the_changes_of_its_namespace() {
    let shell = Shell::sqlite();
    let (cache, _inside) = program::start(patient().backend(shell.sqlite_store()));
    user(1, "tagged");
    let mut command = shell.command(&["watch", "users", "--json"]);
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut notes = BufReader::new(watch.stderr.take().unwrap()).lines();
    assert!(notes.next().unwrap().unwrap().starts_with("watching"));
    let (sender, lines) = mpsc::channel();
    let stdout = BufReader::new(watch.stdout.take().unwrap());
    thread::spawn(move || stdout.lines().try_for_each(|line| sender.send(line.unwrap())));

    let cache = cache.blocking();
    cache.namespace("other").set("k", &1).unwrap();
    cache.namespace("users").set("a b", &1).unwrap();
    user_entry(1).invalidate().unwrap();
    user_cache().clear().unwrap();
    cache.clear_namespace("users").unwrap();
    cache.invalidate_tag("user:1").unwrap();
    cache.clear().unwrap();
    greet_cache().clear().unwrap();
    cache.namespace("users").delete("last").unwrap();
    let mut heard: Vec<_> = std::iter::from_fn(|| lines.recv_timeout(PATIENCE).ok())
        .map(|line| serde_json::from_str::<Value>(&line).unwrap())
        .map(|change| json!([change["kind"], change["name"]]))
        .take_while(|change| *change != json!(["key", "last"]))
        .collect();
    watch.kill().and_then(|()| watch.wait()).unwrap();
    // A clear that sweeps is announced twice, and the two messages of a tag come in either order.
    heard.dedup();
    heard[4..6].sort_by_key(Value::to_string);
    let expected = json!([
        ["key", "a b"],
        ["key", user_entry(1).key().unwrap()],
        ["function", "app::user@2"],
        ["namespace", null],
        ["tag", "user:1"],
        ["tag", null],
        ["all", null],
        ["function", "greet"],
    ]);
    assert_eq!(json!(heard), expected);
}
