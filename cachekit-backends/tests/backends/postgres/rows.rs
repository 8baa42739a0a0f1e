//! The contract, and what becomes of rows.

use std::{collections::BTreeSet, time::Duration};

use cachekit_backends::{Backend, Leases, Scan, Write};
use cachekit_testbed::{PATIENCE, wait_until};

use super::{SERVER, config, lease, open};
use crate::{MINUTE, assert_conforms, put, read, wait};

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn conforms_under_names_that_need_quoting() {
    assert_conforms(&open(config("conforms").schema("a \"b\".c").table("'; $1 é")));
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn long_keys_stay_apart_and_are_listed() {
    let backend = open(config("long_keys"));
    // Random, so that the index could not compress them.
    let stem: String = (0..256).map(|_| cachekit_backends::Token::random().to_string()).collect();
    let split_letter = format!("{}é", &stem[..1023]);
    let keys =
        [&stem[..1024], &stem[..1025], &split_letter, &format!("{stem}a"), &format!("{stem}b")];
    for (at, key) in keys.into_iter().enumerate() {
        let token = lease(&backend, key);
        assert!(wait(backend.commit(key, token, at.to_string().as_bytes(), None)).unwrap().held);
    }
    for (at, key) in keys.into_iter().enumerate() {
        assert_eq!(read(&backend, key), Some(at.to_string()));
    }
    for prefix in ["", &stem[..1024], &split_letter, &stem] {
        let (mut listed, mut page) =
            (BTreeSet::new(), wait(backend.scan(prefix, None, 1)).unwrap());
        while let Some(cursor) = page.next {
            listed.extend(page.keys);
            page = wait(backend.scan(prefix, Some(&cursor), 1)).unwrap();
        }
        let expected = keys.into_iter().filter(|key| key.starts_with(prefix)).map(str::to_owned);
        assert_eq!(listed, expected.collect());
    }
    assert_eq!(wait(backend.delete_many(&keys)).unwrap(), keys.len());
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn expired_rows_are_swept_and_leases_are_spared() {
    let backend = open(config("swept").sweep_interval(Duration::from_millis(50)));
    put(&backend, "kept", "value");
    let (held, released) = (lease(&backend, "held"), lease(&backend, "released"));
    wait(backend.release("released", released)).unwrap();
    let keys: Vec<_> = (0..2500).map(|n| n.to_string()).collect();
    let ttl = Some(Duration::from_millis(1));
    let writes: Vec<_> = keys.iter().map(|key| Write { key, bytes: b"", ttl }).collect();
    wait(backend.set_many(&writes)).unwrap();
    wait_until("two rows are left", PATIENCE, || SERVER.query("SELECT count(*) FROM swept") == "2");
    assert_eq!(read(&backend, "kept").as_deref(), Some("value"));
    assert!(wait(backend.renew("held", held, MINUTE)).unwrap());
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn keeping_a_fresh_stamp_neither_writes_nor_locks_its_row() {
    let backend = open(config("stamps"));
    let keep = || wait(backend.keep_stamps(&["stamp"], MINUTE * 60)).unwrap();
    let version = || SERVER.query("SELECT xmin, xmax FROM stamps");
    assert_eq!((keep(), version()), (keep(), version()));
}
