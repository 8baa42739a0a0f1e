//! The parts of documents, and searching them.

use std::{collections::BTreeMap, thread};

use cachekit_testbed::{PATIENCE, Redis, wait_until};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::harness::Served;
use crate::{
    program::{self, patient},
    support::Shell,
};

#[test]
fn a_part_is_changed_and_the_rest_stays_as_rust_wrote_it() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Order {
        note: String,
        serial: u128,
        weight: f32,
        lines: BTreeMap<u32, Vec<u8>>,
    }
    let shell = Shell::sqlite();
    let served = Served::on(&shell, &[]);
    let orders =
        program::start(patient().source(shell.sqlite_store())).0.namespace("default").blocking();
    let mut order = Order {
        note: "a".into(),
        serial: u128::MAX,
        weight: 0.1,
        lines: [(7, vec![1, 2, 3])].into(),
    };
    orders.with_ttl(10 * PATIENCE).set("o", &order).unwrap();

    assert_eq!(served.get("/json/default/o?path=$.lines['7'][1:]").ok(), "[2,3]");
    assert_eq!(served.ask("PUT /json/default/o?path=note", "\"b\"").json(), json!({"changed": 1}));
    assert_eq!(
        served.ask("DELETE /json/default/o?path=$.lines.*[?@%3C3]", "").json(),
        json!({"changed": 2})
    );
    let mut redis = served.redis();
    assert_eq!(redis.ask("JSET o $.lines['7'][0] 9"), "+OK");
    assert_eq!(redis.ask("JGET o weight"), "$0.1");
    (order.note, order.lines) = ("b".into(), [(7, vec![9])].into());
    wait_until("the program sees it", PATIENCE, || {
        orders.get("o").unwrap().as_ref() == Some(&order)
    });
    assert!(served.get("/ttl/default/o").json()["ttl_ms"].is_u64(), "it keeps its lifetime");

    served.get("/json/default/o?path=none").refused(404, "nothing at that path");
    served.ask("PUT /json/default/none?path=a", "1").refused(404, "no such key");
    served.get("/json/default/o?path=$.[").refused(400, "not a JSONPath");
    assert_eq!([redis.ask("JSET o $.a.b 1"), redis.ask("JGET none")], ["$-1"; 2]);
    assert_eq!([redis.ask("JSET new [1] EX 1000"), redis.ask("GET new")], ["+OK", "$[1]"]);
}

#[test]
fn concurrent_changes_to_one_value_are_all_kept() {
    let (_shell, served) = Served::fresh(&[]);
    served.ask("PUT /json/default/doc", "{}").ok();
    thread::scope(|scope| {
        for client in 0..4 {
            let mut redis = served.redis();
            scope.spawn(move || {
                for n in 0..10 {
                    assert_eq!(redis.ask(&format!("JSET doc f{client}_{n} {n}")), "+OK");
                    assert!(redis.ask("INCR count").starts_with(':'));
                }
            });
        }
    });
    assert_eq!(served.get("/cache/default/doc").json().as_object().unwrap().len(), 40);
    assert_eq!(served.get("/cache/default/count").ok(), "40");
}

/// The items of all pages, and the size of the largest.
fn search(served: &Served, mut query: Value) -> (BTreeMap<String, Value>, usize) {
    let (mut found, mut largest) = (BTreeMap::new(), 0);
    loop {
        let page = served.ask("POST /namespaces/default/search", &query.to_string()).json();
        let items = page["items"].as_array().unwrap();
        found.extend(
            items.iter().map(|it| (it["key"].as_str().unwrap().to_owned(), it["value"].clone())),
        );
        largest = largest.max(items.len());
        query["cursor"] = page["cursor"].clone();
        if page["cursor"].is_null() {
            return (found, largest);
        }
    }
}

/// Gives the size of the largest page, where the limit is 7.
fn searches(served: &Served) -> usize {
    let person = |n: u32| json!({"n": n, "name": format!("p{n}"), "at": {"city": (["Oslo", "Lima"][n as usize % 2]), "zip": n}, "tags": [n % 5]});
    let mut values: Value = (0..600).map(|n| (format!("p:{n}"), person(n))).collect();
    values["other"] = json!("text");
    served.ask("POST /namespaces/default/mset", &json!({"values": values}).to_string()).ok();

    let test = |field, op, value: Value| json!({"field": field, "op": op, "value": value});
    let condition = json!({"all": [
        test("at.city", "=", json!("Oslo")),
        {"any": [test("n", "<", json!(20)), test("n", ">", json!(500))]},
        {"not": test("tags", "contains", json!(0))},
        test("name", "like", json!("p%")),
        test("n", "!=", json!(2)),
    ]});
    let (found, largest) =
        search(served, json!({"where": condition, "select": ["n", "at.city", "none"], "limit": 7}));
    let wanted =
        (0..600).filter(|n| n % 2 == 0 && !(20..=500).contains(n) && n % 5 != 0 && *n != 2);
    assert_eq!(
        found,
        wanted.map(|n| (format!("p:{n}"), json!({"n": n, "at": {"city": "Oslo"}}))).collect()
    );
    assert_eq!(search(served, json!({"pattern": "p:*9"})).0.len(), 60);
    assert_eq!(search(served, json!({"limit": 250})).0.len(), 601);
    served
        .ask("POST /namespaces/default/search", r#"{"were":{}}"#)
        .refused(400, "unknown field `were`");
    largest
}

#[test]
fn a_search_is_paged_and_misses_nothing() {
    let (_shell, served) = Served::fresh(&[]);
    assert!(searches(&served) <= 7);
    let query = r#"JSEARCH {"pattern":"o*","where":{"op":"contains","value":"ex"}}"#;
    assert_eq!(served.redis().ask(query), r#"*2 $-1 *2 $other $"text""#);
}

#[test]
#[ignore = "needs redis-server"]
fn a_search_of_redis_misses_nothing() {
    let redis = Redis::start();
    searches(&Served::on(&Shell::new(&["--redis", &redis.url()]), &[]));
}
