use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cachekit_backends::ErrorKind;
use serde::Serialize;
use serde_json::{Value, json};

use super::{time::system_time, value, writer::Arguments};

const LIMIT: usize = 1 << 20;

/// One argument, without the array around it.
fn argument(argument: impl Serialize) -> Option<Vec<u8>> {
    let mut arguments = Arguments::new();
    arguments.push(&argument);
    Some(arguments.finish().ok()?.split_off(1))
}

#[test]
fn a_number_has_one_form_whatever_its_type() {
    for form in [argument(300u16), argument(300i128), argument(300f32), argument(Some(300.0))] {
        assert_eq!(form.unwrap(), b"\xcd\x01\x2c");
    }
    assert_eq!(argument(-100.0).unwrap(), b"\xd0\x9c");
    assert_eq!(argument(0.25f32).unwrap(), b"\xcb\x3f\xd0\0\0\0\0\0\0");
    assert_eq!(argument(1e30).unwrap()[0], 0xcb);
    assert_eq!(value::encode(&8.0, LIMIT).unwrap().bytes, b"\xcb\x40\x20\0\0\0\0\0\0");
}

#[test]
fn maps_sort_by_text_and_sets_by_encoding() {
    let map = BTreeMap::from([("z", 1), ("aa", 2)]);
    assert_eq!(argument(map).unwrap(), b"\x82\xa2aa\x02\xa1z\x01");
    assert_eq!(argument(BTreeSet::from(["z", "aa"])).unwrap(), b"\x92\xa1z\xa2aa");
    assert_eq!(argument(HashSet::from([-1, 200, 7])).unwrap(), b"\x93\x07\xcc\xc8\xff");
    assert_eq!(argument(vec![9, 8, 9]).unwrap(), b"\x93\x09\x08\x09");
}

#[test]
fn long_containers_get_wide_heads() {
    let nested = argument((1, vec![0; 70_000])).unwrap();
    assert_eq!((&nested[..8], nested.len()), (&b"\x92\x01\xdd\0\x01\x11\x70\0"[..], 70_007));
}

#[test]
fn what_has_no_form_of_its_own_is_refused() {
    let too_deep = (0..129).fold(json!(0), |inner, _| json!([inner]));
    let refused = [
        argument(f32::NAN),
        argument(f64::NEG_INFINITY),
        argument(u128::MAX),
        argument(i128::MIN),
        argument(Some(None::<u8>)),
        argument(BTreeMap::from([(1, 2)])),
        argument(too_deep),
        argument("x".repeat(17 << 20)),
        argument(UNIX_EPOCH + Duration::from_secs(1 << 40)),
    ];
    assert_eq!(refused, [const { None }; 9]);
}

#[test]
fn a_system_time_is_seconds_in_a_key_and_marked_text_in_a_value() {
    let time = UNIX_EPOCH + Duration::from_secs(1_900_000_000);
    assert_eq!(argument(time), argument(1_900_000_000));
    assert_eq!(argument(time + Duration::from_nanos(500_000_999)), argument(1_900_000_000.5));
    let bytes = value::encode(&time, LIMIT).unwrap().bytes;
    assert_eq!(bytes, b"\x82\xac__datetime__\xc3\xa5value\xb92030-03-17T17:46:40+00:00");
    assert_eq!(value::decode::<SystemTime>(&bytes).unwrap(), time);
    assert_eq!(value::decode::<String>(&bytes).unwrap(), "2030-03-17T17:46:40+00:00");
    assert_eq!(value::decode::<Value>(&bytes).unwrap()["__datetime__"], true);
}

#[test]
fn times_are_read_with_their_offsets() {
    for text in ["2000-02-29T23:59:59.25Z", "2100-03-01T00:00:00Z", "2028-12-31T01:02:03Z"] {
        assert_eq!(system_time(text), Some(humantime::parse_rfc3339(text).unwrap()));
    }
    assert_eq!(system_time("1969-12-31T20:30:00-03:30"), Some(UNIX_EPOCH));
    let bad = ["T", "2100-02-29T00:00:00Z", "2030-00-01T00:00:00Z", "2030-01-01T00:00:00.éééééZ"];
    for text in bad.into_iter().chain(["2030-01-01T00:00:00", "2030-06-30T23:59:60Z"]) {
        assert_eq!(system_time(text), None, "{text}");
    }
}

#[test]
fn foreign_bytes_are_checked_before_they_are_decoded() {
    let kind = |bytes: &[u8]| value::decode_checked::<Value>(bytes, 500).unwrap_err().kind();
    for bytes in [&b""[..], b"\x01\x02", b"\x92\x01", b"\xdd\xff\xff\xff\xff", b"\xc1"] {
        assert_eq!(kind(bytes), ErrorKind::Corrupt, "{bytes:?}");
    }
    assert_eq!(kind(&[[0x91; 200].as_slice(), &[0]].concat()), ErrorKind::Limit);
    assert_eq!(kind(&[0; 501]), ErrorKind::Limit);
}
