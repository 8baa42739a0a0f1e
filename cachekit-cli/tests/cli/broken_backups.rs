//! A backup is restored whole or not at all, however it was saved.

use std::fs;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::backup::{FIXTURE, edited, with_backup};

#[test]
fn one_that_was_saved_again_gives_the_same() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let windows = format!("\u{feff}{}", FIXTURE.replace('\n', "\r\n"));
    for bytes in [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        format!("\u{feff}\u{feff}{windows}").into(),
        windows.into(),
        FIXTURE.trim_end().into(),
        FIXTURE.replace('\n', " \n\n").into(),
    ] {
        let shell = with_backup(bytes);
        assert_eq!(shell.json(&["restore", "users", "backup"])[0]["restored"], 5);
        assert_eq!(shell.json(&["keys", "users", "café"]).len(), 1);
    }
}

#[test]
fn a_broken_one_is_refused_with_its_line_and_cause() {
    let lines: Vec<_> = FIXTURE.split_inclusive('\n').collect();
    let with_data = |edit: fn(&mut Vec<u8>)| {
        edited(|line| {
            if line["function"] == "app::user@2" {
                let mut data = STANDARD.decode(line["data"].as_str().unwrap()).unwrap();
                edit(&mut data);
                line["data"] = STANDARD.encode(data).into();
            }
        })
    };
    let tag_as_another_key = with_data(|data| {
        let at = data.windows(4).position(|it| it == b"tag:").unwrap();
        data[at..at + 4].copy_from_slice(b"ns:a");
        let checksum = xxhash_rust::xxh3::xxh3_64(&data[11..]);
        data[3..11].copy_from_slice(&checksum.to_le_bytes());
    });
    for (text, cause) in [
        (String::new(), ":1: it is empty"),
        ("id,name\n1,Ada\n".to_owned(), ":1: it is not a cachekit backup"),
        ("x".repeat(100_000), ":1: this line is past the limit of 64.0 KiB"),
        (FIXTURE.replace("\"version\":1", "\"version\":2"), ":1: it is a backup of version 2"),
        (lines[..6].concat(), ":6: it is cut short"),
        (lines[..3].concat() + &lines[3][..20], ":4: it is cut short"),
        (lines[..2].concat() + &lines[3..].concat(), ":6: it should have 5 entries, but has 4"),
        (FIXTURE.replace("\"raw\"", "\"war\""), ":7: its checksum is wrong"),
        (FIXTURE.repeat(2), ":8: there is more after the closing line"),
        (lines[0].to_owned() + &" ".repeat(2 << 20), ":2: this line is past the limit of 1.0 MiB"),
        (with_data(|data| data[30] ^= 1), ":3: its checksum is wrong"),
        (tag_as_another_key, ":3: its tags are malformed"),
        (edited(|line| line["function"] = "a{b}".into()), ":2: function: "),
    ] {
        let shell = with_backup(text);
        shell.run(&["restore", "users", "backup", "--max-line", "1MiB"]).fails(4, cause);
        // Only a file that is whole gets as far as a store.
        assert!(!shell.path("cache.db").exists() || shell.ok(&["ls"]).is_empty(), "{cause}");
    }
}

#[test]
fn one_that_is_cut_anywhere_leaves_the_namespace_untouched() {
    let shell = with_backup(FIXTURE);
    shell.ok(&["restore", "users", "backup"]);
    shell.ok(&["backup", "users", "backup.gz"]);
    shell.ok(&["set", "users", "raw", "\"later\"", "--ttl", "10h"]);
    for whole in [FIXTURE.trim_end().into(), fs::read(shell.path("backup.gz")).unwrap()] {
        for length in (1..whole.len()).rev().step_by(67) {
            fs::write(shell.path("cut"), &whole[..length]).unwrap();
            shell
                .run(&["restore", "users", "cut", "--replace", "--yes"])
                .fails(4, "Nothing was changed");
        }
    }
    let new = with_backup(&FIXTURE[..500]);
    new.run(&["restore", "users", "backup"]).fails(4, "cut short");
    assert!(!new.path("cache.db").exists());
    assert_eq!(shell.json(&["get", "users", "raw"])[0]["value"], "later");
}
