//! Keys and namespaces over HTTP, beside a Rust program on the same store.

use std::{collections::BTreeSet, time::Duration};

use cachekit::Ttl;
use cachekit_testbed::{PATIENCE, wait_until};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::harness::Served;
use crate::{
    program::{self, becomes, patient, pin, user},
    support::Shell,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Person {
    name: String,
    age: u8,
}

#[test]
fn values_pass_between_rust_http_and_resp() {
    let shell = Shell::sqlite();
    let served = Served::on(&shell, &[]);
    let (cache, _inside) = program::start(patient().source(shell.sqlite_store()));
    let (people, mut redis) = (cache.namespace("people").blocking(), served.redis());
    assert_eq!(redis.ask("RSELECT people"), "+OK");

    people.set("a/b é", &Person { name: "Ada".into(), age: 36 }).unwrap();
    assert_eq!(served.get("/cache/people/a/b%20%C3%A9").ok(), r#"{"name":"Ada","age":36}"#);
    served.ask("PUT /cache/people/1?ttl=10h", "\u{feff}{\"age\": 7, \"name\": \"Bo\"}").ok();
    assert_eq!(people.get("1").unwrap(), Some(Person { name: "Bo".into(), age: 7 }));
    assert!(
        matches!(people.ttl("1").unwrap(), Some(Ttl::For(left)) if left > Duration::from_secs(9 * 3600))
    );
    assert_eq!(redis.ask("HGETALL 1"), "*4 $age $7 $name $Bo");
    assert_eq!(redis.ask("HSET 1 name Cy"), ":0");
    wait_until("the program's copy is dropped", PATIENCE, || {
        people.get::<Person>("1").unwrap().unwrap().name == "Cy"
    });

    served.ask_with("PUT /cache/people/text", &["Content-Type: text/plain"], b"007").ok();
    served
        .ask_with("PUT /cache/people/raw", &["Content-Type: application/octet-stream"], b"\xff\0")
        .ok();
    served.ask("PUT /cache/people/null", "null").ok();
    assert_eq!(people.get::<String>("text").unwrap().unwrap(), "007");
    assert_eq!(people.get_bytes("raw").unwrap().unwrap(), b"\xff\0");
    assert_eq!(served.get("/cache/people/raw").body, b"\xff\0");
    assert_eq!(served.ask_with("GET /cache/people/text", &["Accept: text/plain"], b"").ok(), "007");
    assert_eq!(
        served
            .ask("POST /namespaces/people/mget", r#"{"keys":["text","raw","null","none","raw"]}"#)
            .json(),
        json!({"values": {"text": "007", "raw": {"$base64": "/wA="}, "null": null}, "missing": ["none"]})
    );
    assert_eq!(
        (redis.ask("INCR visits"), people.get::<u64>("visits").unwrap()),
        (":1".into(), Some(1))
    );

    assert_eq!(served.get("/ttl/people/text").json(), json!({"ttl_ms": null}));
    served.ask("PUT /ttl/people/text?ttl=1ms", "").ok();
    wait_until("it expires", PATIENCE, || served.get("/cache/people/text").status == 404);
    assert_eq!([(); 2].map(|()| served.ask("DELETE /cache/people/raw", "").status), [204, 404]);
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let (_shell, served) = Served::fresh(&[]);
    served.ask("PUT /cache/n/k", "1").ok();
    let long = format!(r#"{{"values":{{"k":2,"{}":2}}}}"#, "x".repeat(1025));
    for (request, body, status, cause) in [
        ("PUT /cache/n/k", "two", 400, "text/plain"),
        ("PUT /cache/n/k", r#"{"a":1,"a":2}"#, 400, "twice"),
        ("PUT /cache/n/k", "99999999999999999999", 400, "64 bits"),
        ("PUT /cache/n/k?ttl=0", "2", 400, "zero"),
        ("PUT /cache/n/k?tll=5", "2", 400, "no parameter `tll`"),
        ("PUT /cache/n/k?ttl=5&ttl=6", "2", 400, "twice"),
        ("PUT /cache/n/%FF", "2", 400, "UTF-8"),
        ("POST /cache/n/k", "2", 405, "methods"),
        ("GET /cash/n/k", "", 404, "no such route"),
        ("POST /namespaces/n/mset", r#"{"k":2}"#, 400, "values"),
        ("POST /namespaces/n/mset", &long, 413, "1 KiB"),
        ("GET /namespaces/n/keys?cursor=!", "", 400, "cursor"),
        ("GET /namespaces/n/keys?limit=0", "", 400, "limit"),
        ("POST /namespaces/n/import?format=csv", "id\nk", 400, "--key"),
        ("POST /namespaces/n/import?key=id&format=csv", "id,v\nk,2\nj,\"3", 400, "the body:3"),
    ] {
        served.ask(request, body).refused(status, cause);
    }
    served
        .ask_with("PUT /cache/n/k", &["Content-Type: image/png"], b"2")
        .refused(415, "octet-stream");
    assert_eq!(served.get("/namespaces/n/export").ok(), "{\"key\":\"k\",\"value\":1}\n");
}

#[test]
fn namespaces_are_listed_paged_purged_and_dropped() {
    for role in ["source", "tier"] {
        let served = Served::on(&Shell::new(&["--store-role", role]), &[]);
        let values: Value = (0..250).map(|n| (format!("k{n}"), n)).collect();
        served.ask("POST /namespaces/used/mset", &json!({"values": values}).to_string()).ok();
        assert_eq!([(); 2].map(|()| served.ask("PUT /namespaces/made", "").status), [201, 204]);
        served.ask("PUT /cache/made/k", "1").ok();
        let listed = || served.get("/namespaces").json()["namespaces"].clone();
        assert_eq!(listed(), json!(["made", "used"]));

        let (mut keys, mut cursor, mut pages) = (BTreeSet::new(), Some(String::new()), 0);
        while let Some(from) = cursor {
            let page =
                served.get(&format!("/namespaces/used/keys?pattern=k1??&limit=40{from}")).json();
            keys.extend(page["keys"].as_array().unwrap().iter().map(Value::to_string));
            (cursor, pages) =
                (page["cursor"].as_str().map(|it| format!("&cursor={it}")), pages + 1);
        }
        assert_eq!((keys.len(), pages), (100, 3));

        ["made", "used"]
            .into_iter()
            .for_each(|name| _ = served.ask(&format!("POST /namespaces/{name}/purge"), "").ok());
        assert_eq!((listed(), served.get("/cache/made/k").status), (json!(["made"]), 404));
        served.ask("DELETE /namespaces/made", "").ok();
        assert_eq!(listed(), json!([]));
    }
}

#[test]
fn fields_are_renamed_on_every_way_in() {
    let (_shell, served) = Served::fresh(&[]);
    served.ask("PUT /namespaces/n/renames", r#"{"nm":"name","Full Name":"name"}"#).ok();
    assert_eq!(
        served.get("/namespaces/n/renames").json(),
        json!({"nm": "name", "Full Name": "name"})
    );
    served.ask("PUT /cache/n/1", r#"{"nm":"a"}"#).ok();
    served.ask("POST /namespaces/n/mset", r#"{"values":{"2":{"nm":"b"}}}"#).ok();
    served.ask("PUT /json/n/3", r#"{"nm":"=c"}"#).ok();
    let table = b"Staff\r\n\r\nID; FULL NAME \r\n007;Ren\xe9\r\n";
    let imported = served
        .ask_with("POST /namespaces/n/import?key=id&drop=id", &["Content-Type: text/csv"], table)
        .json();
    assert!(
        imported["imported"] == 1 && imported["notes"].to_string().contains("1252"),
        "{imported}"
    );
    served.ask("PUT /cache/n/1", r#"{"nm":"x","name":"y"}"#).refused(400, "two fields");
    assert_eq!(
        served.get("/namespaces/n/export?format=csv&key=id").ok().trim_start_matches('\u{feff}'),
        "id,name\n007,René\n1,a\n2,b\n3,'=c\n"
    );
}

#[test]
fn tags_and_functions_are_invalidated_in_a_running_program() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    assert_eq!([user(1, "old"), pin(1, "old"), user(2, "old")], ["old"; 3]);
    let served = Served::on(&shell, &[]);
    assert_eq!(
        served.ask("POST /invalidate/tag/user:1", "").json(),
        json!({"reaches_secure": true})
    );
    becomes(user, 1, "by tag");
    becomes(pin, 1, "by tag");
    assert_eq!(user(2, "new"), "old");
    assert_eq!(
        served.ask("POST /invalidate/function/users/user", "").json(),
        json!({"function": "app::user@2"})
    );
    becomes(user, 2, "by function");
    assert_eq!(
        served.ask("POST /invalidate/function/users/usr", "").json(),
        json!({"function": null})
    );
    let stats = served.get("/stats").json();
    assert_eq!(
        (&stats["gateway"]["http"]["requests"]["ok"], &stats["problems"]),
        (&json!(3), &json!([]))
    );
}
