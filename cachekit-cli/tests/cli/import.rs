//! `import`, of files as people save them.

use std::{
    fs::{self, File},
    io::Write,
    process::Stdio,
    time::Duration,
};

use cachekit::Ttl;
use cachekit_testbed::Redis;
use flate2::{Compression, write::GzEncoder};
use serde::Deserialize;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use crate::support::{Ran, Shell};

const CLEAN: &str = "id,full_name,zip\n1,Zoë Ñu,007\n2,\"Hopper, \"\"G\"\"\nline\",\n";

/// Imports `content` to `n` under `--key id`, in a new store.
pub fn import(name: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> (Shell, Ran) {
    let shell = Shell::sqlite();
    fs::write(shell.path(name), content).unwrap();
    let ran = shell.run(&[&["import", "n", name, "--key", "id", "--ttl", "10h"], flags].concat());
    (shell, ran)
}

/// Each key of `namespace` and its value, as a program reads them.
pub fn stored(shell: &Shell, namespace: &str) -> Value {
    let namespace = shell.sqlite_cache().namespace(namespace).blocking();
    let keys = namespace.keys("", None, 1000).unwrap().keys;
    keys.iter().map(|key| (key, namespace.get::<Value>(key).unwrap().unwrap())).collect()
}

#[track_caller]
fn imported(name: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Value {
    let (shell, ran) = import(name, content, flags);
    ran.ok();
    stored(&shell, "n")
}

fn clean() -> Value {
    json!({
        "1": { "id": "1", "full_name": "Zoë Ñu", "zip": "007" },
        "2": { "id": "2", "full_name": "Hopper, \"G\"\nline", "zip": "" },
    })
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let (marked, mut gzip) =
        (format!("\u{feff}{text}"), GzEncoder::new(Vec::new(), Compression::fast()));
    gzip.write_all(text.as_bytes()).unwrap();
    vec![
        text.into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        utf16(&format!("\u{feff}{marked}"), u16::to_le_bytes),
        format!("\u{feff}{marked}").into(),
        marked.into(),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
        gzip.finish().unwrap(),
    ]
}

#[test]
fn a_program_reads_records_as_its_own_struct() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct User {
        id: u32,
        name: String,
        admin: bool,
        score: Option<f64>,
    }
    let object = r#"{"id":7,"Full Name":"Ada","admin":true,"score":null}"#;
    let parsed = ["--parse", "id", "--parse", "admin", "--parse", "score"];
    for (name, content, flags) in [
        ("u.csv", "ID,Full Name,Admin,Score\n7,Ada,TRUE,\n".to_owned(), &parsed[..]),
        ("u.JSON", format!("[{object}]"), &[]),
        ("u.ndjson", object.to_owned(), &[]),
        ("u", object.to_owned(), &["--format", "jsonl"]),
    ] {
        let (shell, ran) =
            import(name, content, &[flags, &["--rename", "Full Name=name"]].concat());
        assert!(ran.ok().starts_with("imported 1 record to n; TTL 10h\n"));
        let users = shell.sqlite_cache().namespace("n").blocking();
        let ada = User { id: 7, name: "Ada".into(), admin: true, score: None };
        assert_eq!(users.get("7").unwrap(), Some(ada));
        let hours = |count: u64| Duration::from_secs(count * 3600);
        assert!(
            matches!(users.ttl("7").unwrap(), Some(Ttl::For(left)) if left > hours(9) && left <= hours(10))
        );
    }
}

#[test]
fn any_encoding_and_line_break_gives_the_same() {
    let objects = format!("{}\n\n{}\n", clean()["1"], clean()["2"]);
    let array = format!("{:#}\n", json!([clean()["1"], clean()["2"]]));
    for (name, text) in [("u.csv", CLEAN), ("u.jsonl", &objects), ("u.json", &array)] {
        for bytes in encodings(text) {
            assert_eq!(imported(name, &bytes, &[]), clean(), "{bytes:?}");
        }
    }
}

#[test]
fn western_text_is_not_taken_for_another_encoding() {
    for text in ["„Gruß“", "«\u{a0}café\u{a0}»", "ação", "þýðing", "5 € – 3 m³", "l’été", "¿Qué?"]
    {
        let row = encoding_rs::WINDOWS_1252.encode(text).0;
        let content = [b"id,a\n1,", &*row].concat();
        assert_eq!(imported("u.csv", content, &["--value", "a"]), json!({ "1": text }));
    }
}

#[test]
fn any_layout_gives_the_same() {
    let separated = |by: &str| CLEAN.replace(',', by).replace(&format!("Hopper{by}"), "Hopper,");
    for text in [
        separated(";"),
        separated("\t"),
        separated("|"),
        separated(" , "),
        format!("sep=;\n{}", separated(";")),
        format!("\"sep=~\"\n{}", separated("~")),
        format!("Staff, by \"id\n\n{CLEAN}"),
        format!("Staff\n{CLEAN}"),
        format!("Staff,,\nExported:,today,\n{CLEAN}"),
        format!("Staff, Berlin, 2024\n{CLEAN}"),
        format!("Exported,by,Ada\n\n{CLEAN}"),
        format!("ID,,\nExported:,today,\n,,\n{CLEAN}"),
        format!("\n{}\n  \n,,\n", CLEAN.replace("\n2", "\n\n,,\n2")),
        CLEAN.replace("id,full_name,zip", " ID , FULL\u{a0} Name,\"Zip \""),
        CLEAN.replace("full_name", "\"Full\nname\""),
        CLEAN.replace("zip", "zip,").replace("007", "007,,"),
    ] {
        assert_eq!(imported("u.csv", &text, &[]), clean(), "{text}");
    }
}

#[test]
fn a_single_column_can_have_a_title() {
    assert_eq!(imported("u.csv", "Staff\nID\n1\n", &[]), json!({ "1": { "id": "1" } }));
}

#[test]
fn each_guess_is_told() {
    let (_, ran) = import("u.csv", b"Staff\nID,Name\n1,Zo\xeb\n2,'=A1\n", &[]);
    for told in ["line 3 has `Zoë`", "header is on line 2", "as `id`, `name`", "first on line 4"] {
        assert!(ran.stderr.contains(told), "{ran:?}");
    }
}

#[test]
fn flags_settle_what_is_ambiguous() {
    let twice = &b"id,a\n1,x\n1,y\n1,z\n"[..];
    for (content, flags, expected) in [
        (twice, &["--duplicates", "first"][..], json!({ "id": "1", "a": "x" })),
        (twice, &["--duplicates", "last"], json!({ "id": "1", "a": "z" })),
        (b"id,a\n1,\xc8\xe2\xe0\xed\n", &["--encoding", "cp1251", "--value", "a"], json!("Иван")),
        (b"id,a\n1,\x95\x5c\n", &["--encoding", "cp932", "--value", "a"], json!("表")),
        (b"id,a,A\n1,x,y\n", &["--rename", "#3=B", "--drop", "id"], json!({ "a": "x", "B": "y" })),
        (b",id\n0,1\n", &["--drop", "#1"], json!({ "id": "1" })),
        (b"id,report\n\nid,a\n1,x\n", &["--header-line", "3"], json!({ "id": "1", "a": "x" })),
        (b"No.,a\n1,x\n", &["--rename", "no.=id"], json!({ "id": "1", "a": "x" })),
        (b"Id,aB\n1,\" x\"\n", &["--keep-names"], json!({ "Id": "1", "aB": " x" })),
        (b"id,a\n1,'=x\n", &["--keep-apostrophes", "--value", "a"], json!("'=x")),
    ] {
        assert_eq!(imported("u.csv", content, flags), json!({ "1": expected }), "{flags:?}");
    }
}

#[test]
fn json_keeps_its_names_and_numbers() {
    let record = r#"{"id":18446744073709551615,"aB":[-9223372036854775808,0.1,1e30,"99999999999999999999\"}"]}"#;
    let expected: Value = serde_json::from_str(record).unwrap();
    assert_eq!(imported("u.json", record, &[]), json!({ "18446744073709551615": expected }));
}

#[test]
fn standard_input_is_checked_and_then_imported() {
    let shell = Shell::sqlite();
    let rows: String = (0..20_000).map(|n| format!("{},row {n}\n", n % 100)).collect();
    fs::write(shell.path("rows"), format!("id,a\n{rows}")).unwrap();
    let mut command = shell.command(&["import", "n", "-", "--key", "id", "--ttl", "10h", "--json"]);
    Ran::of(&mut command).fails(2, "give --format");
    command.args(["--format", "csv", "--duplicates", "last"]);
    let printed = Ran::of(command.stdin(File::open(shell.path("rows")).unwrap())).ok();
    assert_eq!(printed, "{\"duplicates\":19900,\"imported\":100,\"namespace\":\"n\"}\n");
    assert_eq!(stored(&shell, "n")["99"]["a"], "row 19999");
}

#[test]
fn an_endless_record_is_refused_before_its_end() {
    for (format, start) in [("csv", "id\n"), ("csv", "id\n\"a\n"), ("json", "[{\"id\":\"")] {
        let shell = Shell::sqlite();
        let mut command = shell.command(&["import", "n", "-", "--key", "id", "--format", format]);
        command.args(["--max-record", "1MiB"]).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        stdin.write_all(start.as_bytes()).unwrap();
        let chunk = "x".repeat(1 << 16) + if start.ends_with("a\n") { "\n" } else { "" };
        assert!((0..1000).any(|_| stdin.write_all(chunk.as_bytes()).is_err()));
        let output = child.wait_with_output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("past the limit of 1.0 MiB"));
        assert_eq!(output.status.code(), Some(4));
    }
}

#[test]
fn overwriting_needs_consent() {
    let (shell, _) = import("u.csv", "id,a\n1,old\n2,kept\n", &["--value", "a"]);
    fs::write(shell.path("u.csv"), "id,a\n1,new\n").unwrap();
    let again = ["import", "n", "u.csv", "--key", "id", "--value", "a", "--ttl", "10h"];
    shell.run(&again).fails(6, "--yes");
    assert_eq!(stored(&shell, "n"), json!({ "1": "old", "2": "kept" }));
    shell.ok(&[&again[..], &["--yes"]].concat());
    assert_eq!(stored(&shell, "n"), json!({ "1": "new", "2": "kept" }));
}

#[test]
fn a_value_past_the_caches_limit_is_found_before_any_is_written() {
    let shell = Shell::new(&["--config", "c.toml"]);
    let config = "[caches.default]\nmax_value_size = 1000\nsource = { store = \"sqlite\", path = \"cache.db\" }";
    fs::write(shell.path("c.toml"), config).unwrap();
    let rows: String = (0..1100).map(|n| format!("{n},a\n")).collect();
    fs::write(shell.path("u.csv"), format!("id,a\n{rows}big,{}\n", "x".repeat(2000))).unwrap();
    shell
        .run(&["import", "n", "u.csv", "--key", "id"])
        .fails(4, "u.csv:1102: ")
        .fails(4, "Nothing was imported");
    assert!(shell.json(&["keys", "n"]).is_empty());
}

#[test]
#[ignore = "needs redis-server"]
fn a_failure_while_writing_says_how_much_was_imported() {
    let redis =
        Redis::builder().config("maxmemory 8mb").config("maxmemory-policy noeviction").start();
    let shell = Shell::new(&["--redis", &redis.url()]);
    // The first batch is small. The second is noise, which no compression fits into this Redis.
    let noise = |row: u64| {
        (0..512).map(move |n| format!("{:032x}", xxh3_128(&(row << 16 | n).to_le_bytes())))
    };
    let cell = |row| if row < 1024 { "a".to_owned() } else { noise(row).collect() };
    let rows: String = (0..2048).map(|row| format!("{row},{}\n", cell(row))).collect();
    fs::write(shell.path("u.csv"), format!("id,a\n{rows}")).unwrap();
    let ran = shell.run(&["import", "n", "u.csv", "--key", "id", "--ttl", "10h"]);
    let ran = ran.fails(3, " of 2048 records had been imported; it is safe to import again");
    let claimed = ran.stderr.split("At least ").nth(1).and_then(|it| it.split(' ').next());
    let claimed: usize = claimed.unwrap().parse().unwrap();
    redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
    assert!((1024..=shell.json(&["keys", "n"]).len()).contains(&claimed), "{ran:?}");
}
