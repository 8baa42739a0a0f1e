//! A broken or ambiguous file is refused with its line and cause, before any store is opened.

use std::fs;

use crate::{import::import, support::Shell};

#[track_caller]
fn refused(name: &str, content: impl AsRef<[u8]>, flags: &[&str], cause: &str) {
    let (shell, ran) = import(name, content, flags);
    ran.fails(4, &format!("{name}{cause}")).fails(4, "Nothing was imported");
    assert!(!shell.path("cache.db").exists());
}

#[test]
fn csv() {
    for (content, cause) in [
        ("", ": it is empty"),
        ("Staff\nno;name\n1;x\n", ":2: there is no column `id` for --key; it has `no`, `name`"),
        ("\"id,a\n1,x\n", ":1: a quote opens here and is never closed"),
        ("id,a\n1,x\n2,\"y\n3,z\n", ":3: a quote opens here and is never closed"),
        ("id,a\n1,\"x\n2,\"y\"\n", ":2: a quote opens here and closes on line 3, but `y\"`"),
        (
            "id,a\r\n1,\"x\r\ny\"\r\n2\r\n",
            ":4: this row has 1 cell, but the header on line 1 has 2",
        ),
        ("id,a\n1,x,y\n", ":2: this row has 3 cells"),
        ("id,a\n1,x\n ,y\n", ":3: its key is empty"),
        ("id,a\n1,x\n2,y\n1,z\n", ":4: the key `1` is also on line 2. Give --duplicates"),
        ("id,a,A \n1,x,y\n", ":1: columns 2 and 3 are both named `a`. Give --rename '#3=NAME'"),
        ("id,\n1,\n2,y\n", ":3: `y` is in column 2, which has no name"),
        ("id,a\n1,x\nid,a\n2,y\n", ":3: this row repeats the header"),
        ("id,report\n\nid,a\n1,x\n", ":1: either this line or line 3 is the header"),
        ("id,a\n1,x\n\u{feff}id,a\n", ":3: this row repeats the header"),
        ("a,\u{feff}id\n1,x\n", ":1: there is no column `id` for --key; it has `a`, `\\ufeffid`"),
        ("PK\x03\x04", ": it is a workbook"),
        (&format!("id\n{}\n", "k".repeat(1025)), ":2: its key `kkk"),
    ] {
        refused("u.csv", content, &[], cause);
    }
    refused("u.csv", "id,a\n1,007\n", &["--parse", "a"], ":2: `007` in `a` cannot be parsed");
    refused("u.csv", "id,a\n", &["--rename", "b=c"], ":1: there is no column `b` for --rename");
    refused("u.csv", "id,a\n", &["--header-line", "5"], ":5: there is no header");
}

#[test]
fn a_row_of_data_is_not_taken_for_the_header() {
    for (content, line, columns, row) in [
        ("code,state\nHI,Hawaii\nID,Idaho\nIL,Illinois\n", 1, "`code`, `state`", 3),
        ("States;\ncode;state\nHI;\nID;Idaho\n", 2, "`code`, `state`", 4),
        ("code, state\nID, Idaho\n", 1, "`code`, `state`", 2),
        (",code,state\n0,ID,Idaho\n", 1, "``, `code`, `state`", 2),
        ("code,state\nHI,\"Ha\nwaii\"\nID,\n", 1, "`code`, `state`", 4),
        ("code,state\n\nID,Idaho\n\nIL,Illinois\n", 1, "`code`, `state`", 3),
        ("code\nHI\nID\nIL\n", 1, "`code`", 3),
    ] {
        let cause =
            format!(":{line}: there is no column `id` for --key; it has {columns}. Line {row}");
        refused("u.csv", content, &[], &cause);
        import("u.csv", content, &["--header-line", &row.to_string()]).1.ok();
    }
}

#[test]
fn json() {
    for (content, cause) in [
        (" \n", ": it is empty"),
        ("[{\"id\":1},\n{\"id\":2}", ":2: it is cut short: expected a comma or the closing ]"),
        ("[{\"id\":1},\n{\"id\":", ":2: it is cut short"),
        ("[{\"id\":1},\n]", ":2: there is a comma after the last record"),
        ("[{\"id\":1}]\n[]", ":2: expected nothing after the array"),
        ("[{\"id\":1},\n7]", ":2: expected a JSON object, but found `7]`"),
        ("{\"id\":1}\n{\"id\":2\n{\"id\":3}\n", ":3: in the record that starts on line 2"),
        ("{\"id\":1,\"a\":NaN}", ":1: it is not JSON"),
        ("{\r\"id\":1,\r\"a\":x}", ":3: in the record that starts on line 1"),
        ("{\"id\":1,\"a\":1e999}", ":1: it is not JSON: number out of range"),
        ("\n{\"id\":1,\"a\":18446744073709551616}", ":2: `18446744073709551616` is past 64 bits"),
        ("{\"id\":1,\"a\":{\"b\":1,\"b\":2}}", ":1: an object has the field `b` twice"),
        ("[{\"id\":1},{\"ID\":2}]", ":1: record 2: there is no field `id` for --key; it has `ID`"),
        ("{\"id\":1.0}", ":1: its key is `1.0`, but must be a string or an integer"),
        ("{\"id\":null}", ":1: its key is `null`"),
        ("{\"id\":1}\n{\"id\":\"1\"}", ":2: the key `1` is also on line 1"),
        (
            &format!("{{\"id\":1,\"a\":{}}}", "[".repeat(100_000)),
            ":1: it is not JSON: recursion limit",
        ),
    ] {
        refused("u.json", content, &[], cause);
    }
    let record = "{\"id\":1,\"a\":2}";
    refused("u.json", record, &["--rename", "b=c"], ": no record has the field `b` for --rename");
    refused("u.json", record, &["--rename", "a=id"], ":1: --rename gives two fields the name `id`");
    import("u.json", record, &["--parse", "a"]).1.fails(2, "only for CSV");
}

#[test]
fn text_in_no_clear_encoding() {
    for (content, cause) in [
        (
            &b"id\n\xc8\xe2\xe0\xed\n"[..],
            ":2: `����` is not UTF-8, and does not look like Windows-1252",
        ),
        (b"id\nZo\xc3\xab\nZo\xe9\n", ":3: `Zo�` is not UTF-8, though line 2 is"),
        (b"id\nZo\xe9 B\xc3\xa4r\n", ":2: `Zo� Bär` has a byte that is not UTF-8"),
        (b"id\nZo\xe9\nZo\xc3\xab\n", ":3: `Zoë` is UTF-8, though line 2 is not"),
        (b"\xef\xbb\xbfid\nZo\xe9\n", ":2: `Zo�` is not UTF-8"),
        (b"\xff\xfei\0d\0\n\0a\0b", ":2: `a�` is not UTF-16LE"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03", ": it is cut short"),
    ] {
        refused("u.csv", content, &[], cause);
    }
}

#[test]
fn a_key_that_is_too_long_once_escaped() {
    let (shell, namespace) = (Shell::sqlite(), "#".repeat(500));
    fs::write(shell.path("u.csv"), format!("id\nshort\n{}\n", "#".repeat(1000))).unwrap();
    shell
        .run(&["import", &namespace, "u.csv", "--key", "id"])
        .fails(4, "u.csv:3: the namespace and key, escaped, are past");
    assert!(shell.json(&["ls"]).is_empty());
}
