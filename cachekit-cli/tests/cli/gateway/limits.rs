//! What one client can cost, while others are served.

use std::io::{Read, Write};

use cachekit_testbed::{PATIENCE, wait_until};
use flate2::{Compression, write::GzEncoder};
use serde_json::json;

use super::{
    harness::Served,
    wire::{Answer, Resp, connect},
};

/// The answer to a request that stops after `start`.
fn begin(served: &Served, start: &str) -> Answer {
    let mut stream = connect(&served.http).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    Answer::read(&mut stream).unwrap()
}

#[test]
fn a_large_request_is_refused_before_its_end() {
    let (_shell, served) = Served::fresh(&["--max-body", "64KiB", "--max-import", "100KiB"]);
    let put = format!("PUT /api/v1/cache/n/k HTTP/1.1\r\nX-API-Key: {}\r\n", served.key);
    begin(&served, &format!("{put}Content-Length: 999999999\r\n\r\n")).refused(413, "64.0 KiB");
    let endless =
        format!("{put}Transfer-Encoding: chunked\r\n\r\nffffff\r\n{}", "1".repeat(70_000));
    begin(&served, &endless).refused(413, "64.0 KiB");
    begin(&served, "PUT /api/v1/cache/n/k HTTP/1.1\r\nContent-Length: 10\r\n\r\n")
        .refused(401, "X-API-Key");
    assert_eq!(begin(&served, &format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(20_000))).status, 431);
    served.ask("PUT /cache/n/k", &"1".repeat(5 << 20)).refused(413, "64.0 KiB");
    served.ask("PUT /cache/n/k", &"[".repeat(60_000)).refused(413, "nested");

    let mut bomb = GzEncoder::new(Vec::new(), Compression::best());
    bomb.write_all(&[b"id\n", &vec![b'\n'; 1 << 20][..]].concat()).unwrap();
    served
        .ask_with("POST /namespaces/n/import?key=id&format=csv", &[], &bomb.finish().unwrap())
        .refused(400, "--max-import");

    for (is_member, start, cause) in [
        (false, "*2\r\n$4\r\nAUTH\r\n$5000\r\n", "4.0 KiB, before AUTH"),
        (false, "*11\r\n", "10 arguments at most, before AUTH"),
        (true, "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$70000\r\n", "64.0 KiB"),
        (true, "*9999999\r\n", "arguments at most"),
        (true, &"*1\r\n".repeat(10_000), "expected '$', got '*'"),
    ] {
        let mut connection = if is_member { served.redis() } else { Resp::to(&served.resp) };
        connection.send(start.as_bytes());
        let reply = connection.reply();
        assert!(reply.starts_with("-ERR Protocol error") && reply.contains(cause), "{reply}");
        assert_eq!(connection.reply(), "");
    }
    // The larger limit holds from the command after AUTH, even in the same write.
    let mut connection = Resp::to(&served.resp);
    connection.send(
        &[Resp::pack(&["AUTH", &served.key]), Resp::pack(&["SET", "k", &"v".repeat(60_000)])]
            .concat(),
    );
    assert_eq!([connection.reply(), connection.reply()], ["+OK"; 2]);
}

#[test]
fn costly_work_is_refused() {
    let (_shell, served) = Served::fresh(&[]);
    served.ask("PUT /cache/default/big", &json!("a".repeat(4 << 20)).to_string()).ok();
    let like = json!({"where": {"op": "like", "value": format!("%{}b", "a".repeat(200))}});
    served.ask("POST /namespaces/default/search", &like.to_string()).refused(413, "costly");
    served.get("/json/default/big?path=$..*..*").refused(413, "one `..`");
    served
        .ask(
            "POST /namespaces/default/mget",
            &json!({"keys": Vec::from_iter((0..10_001).map(|n| n.to_string()))}).to_string(),
        )
        .refused(413, "10000");
    assert!(served.redis().ask(&format!("MGET{}", " big".repeat(17))).contains("64 MiB"));

    // A value cannot be made deeper than can be read.
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    served.ask("PUT /cache/default/deep", &nested(100)).ok();
    served.ask("PUT /json/default/deep?path=[0]", &nested(100)).refused(413, "100 levels");
    assert_eq!(served.get("/cache/default/deep").ok(), nested(100));
}

#[test]
fn made_up_namespaces_stay_out_of_the_statistics() {
    let (_shell, served) = Served::fresh(&[]);
    let mut redis = served.redis();
    for command in ["SET k 1", "GET k", "RSELECT invented", "GET k"] {
        assert!(!redis.ask(command).starts_with('-'));
    }
    assert!(served.get("/metrics").ok().contains("default"));
    assert!(
        ["/metrics", "/stats", "/status"]
            .iter()
            .all(|it| !served.get(it).ok().contains("invented"))
    );
}

#[test]
fn a_pipeline_can_be_sent_whole_before_any_reply_is_read() {
    let (_shell, served) = Served::fresh(&[]);
    let (mut connection, message) = (served.redis(), "x".repeat(100_000));
    connection.send(&Resp::pack(&["ECHO", &message]).repeat(300));
    (0..300).for_each(|_| assert_eq!(connection.reply()[1..], message));
    // More than is kept waiting for one client.
    assert_eq!(connection.ask(&format!("SET big {}", message.repeat(40))), "+OK");
    connection.send(&Resp::pack(&["GET", "big"]).repeat(25));
    (0..25).for_each(|_| assert_eq!(connection.reply().len(), 4_000_001));
}

#[test]
fn strangers_crowd_nobody_out_and_members_have_a_limit() {
    let (_shell, served) = Served::fresh(&["--max-connections", "2"]);
    let mut member = served.redis();
    let mut silent: Vec<_> =
        (0..9).map(|_| (Resp::to(&served.resp), connect(&served.http).unwrap())).collect();
    let (oldest_resp, oldest_http) = &mut silent[0];
    assert!(oldest_resp.reply().contains("authenticate"));
    assert!(Answer::read(oldest_http).unwrap().text().contains("authenticate"));
    let second = served.redis();
    assert_eq!(member.ask("PING"), "+PONG");
    served.get("/stats").ok();

    let log_in = || Resp::to(&served.resp).ask(&format!("AUTH {}", served.key));
    assert!(log_in().starts_with("-ERR max number of clients reached"));
    drop(second);
    wait_until("its seat is free", PATIENCE, || log_in() == "+OK");
    assert!(silent[8].0.reply().contains("10 s to authenticate"));
}

#[test]
fn a_silent_member_is_closed() {
    let (_shell, served) = Served::fresh(&["--idle-timeout", "3s"]);
    let (mut redis, mut kept) = (served.redis(), connect(&served.http).unwrap());
    let headers = format!("HTTP/1.1\r\nX-API-Key: {}\r\n", served.key);
    write!(kept, "GET /api/v1/stats {headers}\r\n").unwrap();
    Answer::read(&mut kept).unwrap().ok();
    begin(&served, &format!("PUT /api/v1/cache/n/k {headers}Content-Length: 2\r\n\r\n1"))
        .refused(408, "did not come");
    assert_eq!((redis.reply(), kept.read(&mut [0]).unwrap()), (String::new(), 0));
}
