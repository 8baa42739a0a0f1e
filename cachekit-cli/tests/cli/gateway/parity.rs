//! The same commands get the same replies from the gateway and from Redis.

use cachekit_testbed::Redis;

use super::{harness::Served, wire::Resp};
use crate::support::Shell;

fn replies(address: &str, key: &str, protocol: &str) -> Vec<String> {
    let mut connection = Resp::to(address);
    let strangers = ["GET a", "PING", "GET", "NOSUCH a", "AUTH wrong", "AUTH a b c", "AUTH"];
    let mut replies: Vec<_> =
        strangers.map(|command| format!("{command} -> {}", connection.ask(command))).into();
    assert!(
        connection
            .ask(&format!("HELLO {protocol} AUTH default {key}"))
            .contains(&format!("$proto :{protocol}"))
    );

    let long = "x".repeat(100);
    let others: [&[&[u8]]; 6] = [
        &[b"SET", b"binary", b"\xff\0\r\n"],
        &[b"GET", b"binary"],
        &[b"HSET", b"binaries", b"f", b"\xff"],
        &[b"HGETALL", b"binaries"],
        &[b"NO\r\nSUCH", b"a\r\nb"],
        &[b"NOSUCH", long.as_bytes(), long.as_bytes(), b"more"],
    ];
    let script: Vec<_> = include_str!("script.txt").lines().collect();
    let scripted = script.iter().map(|line| Resp::pack(&line.split(' ').collect::<Vec<_>>()));
    // All in one write, with an inline command ahead.
    let commands: Vec<_> = [b"PING  inline\r\n".to_vec()]
        .into_iter()
        .chain(others.map(Resp::pack))
        .chain(scripted)
        .collect();
    connection.send(&commands.concat());
    for command in [""; 7].iter().chain(&script) {
        let mut reply = connection.reply();
        // The lifetimes in the script are whole hundreds of thousands, and a slow machine uses some.
        if let (true, Ok(seconds @ 1..)) = (command.starts_with("TTL"), reply[1..].parse::<u64>()) {
            reply = format!(":{}", seconds.next_multiple_of(1000));
        }
        replies.push(format!("{command} -> {reply}"));
    }
    assert_eq!(connection.reply(), "", "it closes after QUIT");
    replies
}

fn compare(shell: &Shell) {
    let served = Served::on(shell, &[]);
    for protocol in ["2", "3"] {
        let redis = Redis::builder().password(&served.key).start();
        let [ours, theirs] =
            [&served.resp, &redis.address()].map(|it| replies(it, &served.key, protocol));
        let differences: Vec<_> =
            ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs).collect();
        assert!(differences.is_empty(), "in RESP{protocol}: {differences:#?}");
        assert_eq!(served.redis().ask("RPURGE default"), "+OK");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn on_its_own_store() {
    compare(&Shell::new(&[]));
}

#[test]
#[ignore = "needs redis-server"]
fn on_redis() {
    let redis = Redis::start();
    compare(&Shell::new(&["--redis", &redis.url()]));
}
