//! `export`, and importing what it wrote.

use std::fs;

use serde_json::{Value, json};

use crate::{
    import::stored,
    program::{self, FUNCTIONS, patient},
    support::Shell,
};

fn with_values(values: &Value) -> Shell {
    let shell = Shell::sqlite();
    shell
        .sqlite_cache()
        .namespace("n")
        .blocking()
        .set_many(values.as_object().unwrap().clone())
        .unwrap();
    shell
}

/// Imports the export to `copy`, with the flags that it advises.
#[track_caller]
fn copy_through(shell: &Shell, file: &str, flags: &[&str]) {
    let ran = shell.run(&[&["export", "n", file], flags].concat()).fails(0, "again, give ");
    let advised = ran.stderr.split_once("again, give ").unwrap().1.split_whitespace();
    shell.ok(&["import", "copy", file, "--ttl", "10h"]
        .into_iter()
        .chain(advised)
        .collect::<Vec<_>>());
}

#[test]
fn objects_come_back_from_every_format() {
    let values = json!({
        "=1": { "fullName": " Zoë, \"Z\"\r\nb\nc ", "-n": -5, "tags": ["a;=b"], "zip": "007" },
        " 2": { "fullName": "'=A1\t@x\u{1b}", "-n": null, "tags": { "a": 1.5 }, "zip": "" },
    });
    for file in ["out.csv", "out.tsv", "out.json", "out.jsonl", "out.CSV.gz"] {
        let shell = with_values(&values);
        copy_through(&shell, file, &[]);
        assert_eq!(stored(&shell, "copy"), values, "{file}");
    }
}

#[test]
fn a_value_that_holds_its_key_has_it_once() {
    let shell = with_values(&json!({ "7": { "id": 7, "name": "Ada" } }));
    assert_eq!(
        shell.ok(&["export", "n", "-", "--format", "csv", "--key", "id"]),
        "id,name\n7,Ada\n"
    );
    assert_eq!(shell.ok(&["export", "n", "-", "--format", "csv"]), "key,id,name\n7,7,Ada\n");
    copy_through(&shell, "out.csv", &["--key", "id"]);
    assert_eq!(stored(&shell, "copy"), stored(&shell, "n"));
}

#[test]
fn values_of_any_shape_come_back_from_one_field() {
    let values =
        json!({ "a": 1, "b": "text", "c": null, "d": [u64::MAX], "e": { "key": "other" } });
    let shell = with_values(&values);
    let cache = shell.sqlite_cache();
    cache.namespace("n").blocking().set_bytes("raw", b"\0\xff").unwrap();
    copy_through(&shell, "out.json", &["--value", "v"]);
    let copy = cache.namespace("copy").blocking();
    assert_eq!(copy.get_bytes("raw").unwrap().unwrap(), b"\0\xff");
    copy.delete("raw").unwrap();
    assert_eq!(stored(&shell, "copy"), values);
}

#[test]
fn no_cell_starts_a_formula() {
    let shell = with_values(
        &json!({ "@k": { "+h": "=1+1", "a": " -x", "b": "\tx", "c": "x;=y", "d": -5 } }),
    );
    assert_eq!(
        shell.ok(&["export", "n", "-", "--format", "csv", "--key", "=key"]),
        "'=key,'+h,a,b,c,d\n'@k,'=1+1,' -x,\"'\tx\",\"x;'=y\",-5\n"
    );
}

#[test]
fn the_header_has_the_fields_of_every_value() {
    let shell = with_values(&json!({ "1": { "a": "x" }, "2": { "b": "y" }, "3": "z" }));
    shell.run(&["export", "n", "out.csv"]).fails(0, "differ in shape");
    shell.ok(&["import", "copy", "out.csv", "--key", "key", "--drop", "key", "--ttl", "10h"]);
    let row = |a, b, value| json!({ "a": a, "b": b, "value": value });
    let rows = json!({ "1": row("x", "", ""), "2": row("", "y", ""), "3": row("", "", "z") });
    assert_eq!(stored(&shell, "copy"), rows);
}

#[test]
fn the_entries_of_functions_stay_out_even_with_the_master_key() {
    let shell = Shell::sqlite();
    let (cache, _inside) = program::start(patient().backend(shell.sqlite_store()));
    FUNCTIONS.iter().for_each(|function| assert_eq!(function(1, "secret"), "secret"));
    cache.namespace("users").blocking().set("k", "\u{9b}plain").unwrap();
    let ran = shell.run_with_key(&["export", "users", "-", "--format", "jsonl"]);
    assert_eq!(
        ran.fails(0, "functions are left out").stdout,
        "{\"key\":\"k\",\"value\":\"\\u009bplain\"}\n"
    );
}

#[test]
fn a_file_is_replaced_only_with_consent_and_by_a_whole_one() {
    let shell = with_values(&json!({ "1": { "key": "1" }, "2": { "key": "other" } }));
    fs::write(shell.path("out.jsonl"), "old").unwrap();
    shell.run(&["export", "n", "out.jsonl"]).fails(6, "--yes");
    shell.run(&["export", "n", "out.jsonl", "--yes"]).fails(4, "the value of 2: its field `key`");
    assert_eq!(fs::read_to_string(shell.path("out.jsonl")).unwrap(), "old");
    let mut names = fs::read_dir(shell.path("")).unwrap().map(|it| it.unwrap().file_name());
    assert!(!names.any(|name| name.to_string_lossy().ends_with(".partial")));

    shell.run(&["export", "none", "out.json"]).fails(0, "has no keys");
    assert_eq!(shell.json(&["import", "copy", "out.json", "--key", "key"])[0]["imported"], 0);
}
