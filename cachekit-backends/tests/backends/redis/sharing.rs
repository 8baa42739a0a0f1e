//! Callers that share a connection, and take turns with its driver.
//!
//! The first read on a new connection to this host yields with the socket detached. So one poll
//! leaves a caller at the point where the others would suffer most from it.

use std::{
    io::{Read, Write, copy, sink},
    net::TcpListener,
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

use cachekit_backends::{Backend, ErrorKind, Leases, RedisBackend, Reply, Token};
use cachekit_testbed::{Fault, PATIENCE, Proxy, Redis, wait_until};
use futures_util::future::{join, join_all, join3};
use tokio::runtime::{Builder, Runtime};

use super::{assert_fails, open};
use crate::{MINUTE, new_runtime, put, read, wait};

fn poll_once<T>(call: &mut Reply<'_, T>) -> Poll<()> {
    let mut idle = Context::from_waker(Waker::noop());
    wait(async { call.as_mut().poll(&mut idle).map(drop) })
}

fn single_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn filled(url: String) -> RedisBackend {
    let backend = open(url);
    put(&backend, "first", "1");
    put(&backend, "second", "2");
    backend
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_caller_that_is_not_polled_again_holds_nobody_up() {
    let redis = Redis::start();
    let backend = filled(redis.url());
    redis.pause();
    let mut stalled = backend.get("first");
    assert!(poll_once(&mut stalled).is_pending());
    redis.resume();
    assert_eq!(read(&backend, "second").as_deref(), Some("2"));
    assert_eq!(wait(stalled).unwrap().unwrap().bytes, b"1");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_reply_of_a_caller_whose_runtime_ended_goes_to_nobody() {
    let redis = Redis::start();
    let backend = filled(redis.url());
    let (doomed, clone) = (Builder::new_current_thread().build().unwrap(), backend.clone());
    redis.pause();
    let call = doomed.spawn(async move { clone.get("first").await.map(drop) });
    doomed.block_on(tokio::task::yield_now());
    drop(doomed);
    redis.resume();
    assert!(wait(call).unwrap_err().is_cancelled());
    assert_eq!(read(&backend, "second").as_deref(), Some("2"));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_caller_that_leaves_in_the_middle_of_its_reply_disturbs_nobody() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let backend = filled(proxy.url());
    put(&backend, "large", &"$1\r\n3\r\n".repeat(1 << 20));
    let received = backend.bytes_received();
    proxy.set(Fault::Throttled(256 << 10));
    let mut download = backend.get("large");
    wait_until("the reply has begun", PATIENCE, || {
        poll_once(&mut download).is_ready() || backend.bytes_received() > received + 100
    });
    drop(download);
    proxy.heal();
    assert_eq!(read(&backend, "second").as_deref(), Some("2"));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_call_outlives_the_runtime_of_its_connection() {
    let redis = Redis::start();
    let (backend, owner) = (open(redis.url()), new_runtime());
    owner.block_on(backend.set("key", b"value", None)).unwrap();
    redis.pause();
    let mut call = backend.get("key");
    assert!(poll_once(&mut call).is_pending());
    drop(owner);
    redis.resume();
    assert_eq!(wait(call).unwrap().unwrap().bytes, b"value");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_connection_that_closed_while_detached_is_not_written_to() {
    let redis = Redis::start();
    // On one thread, the driver runs only inside `block_on`.
    let (backend, runtime) = (open(redis.unix_url()), single_thread());
    runtime.block_on(backend.set("key", b"value", None)).unwrap();
    let mut call = backend.get("key");
    assert!(poll_once(&mut call).is_pending());
    wait_until("the read has run", PATIENCE, || redis.calls("mget") == 1);
    redis.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    assert!(poll_once(&mut call).is_ready());
    // Had it been sent twice, it could not say that nothing was stored.
    let ended = runtime.block_on(backend.commit("key", Token::random(), b"other", None));
    assert!(!ended.unwrap().held);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn commands_run_in_the_order_of_their_first_polls() {
    let redis = Redis::start();
    let backend = filled(redis.url());
    // Small and large, since only the small ones are written by their callers.
    for (round, size) in [1, 100_000, 10].into_iter().cycle().take(60).enumerate() {
        let (old, value) = (read(&backend, "first"), vec![b'a' + round as u8 % 26; size]);
        let (write, read) = (backend.set("first", &value, None), || backend.get("first"));
        let (before, written, after) = wait(join3(read(), write, read()));
        written.unwrap();
        assert_eq!(before.unwrap().unwrap().bytes, old.unwrap().as_bytes());
        assert_eq!(after.unwrap().unwrap().bytes, value);
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn concurrent_reads_share_their_stamps_but_not_across_a_write() {
    let redis = Redis::start();
    let backend = open(redis.url());
    // On one thread, the driver runs only when every read has been queued.
    single_thread().block_on(async {
        let token = backend.keep_stamps(&["stamp"], MINUTE).await.unwrap()[0];
        let keys: Vec<_> = (0..10).map(|key| key.to_string()).collect();
        for key in &keys {
            backend.set(key, key.as_bytes(), None).await.unwrap();
        }
        redis.run(&["CONFIG", "RESETSTAT"]);
        let reads = || join_all(keys.iter().map(|key| backend.get_stamped(key, &["stamp"])));
        let (before, (_, after)) = join(reads(), join(backend.delete("stamp"), reads())).await;
        for (answers, stamp) in [(before, Some(token)), (after, None)] {
            for (key, answer) in keys.iter().zip(answers) {
                let answer = answer.unwrap();
                assert_eq!(answer.stored.unwrap().bytes, key.as_bytes());
                assert_eq!(answer.stamps, [stamp]);
            }
        }
    });
    // The first caller's own, and one on each side of the delete.
    assert_eq!(redis.calls("mget"), 3);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_server_that_speaks_another_protocol_is_named_as_such() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let backend = open(format!("redis://{}", listener.local_addr().unwrap()));
    thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.read_exact(&mut [0]).unwrap();
        socket.write_all(b"HTTP/1.1 400 hush\r\n").unwrap();
        copy(&mut socket, &mut sink())
    });
    assert_fails(backend.get("key"), ErrorKind::Unavailable, "not Redis's protocol");
}

/// Threads come and go between being alone and in a crowd, and abandon some of their calls.
pub(super) fn assert_threads_get_their_own_replies(backend: &RedisBackend) {
    let work = |thread: usize| {
        let key = thread.to_string();
        let token = wait(backend.keep_stamps(&["stamp"], MINUTE * 10)).unwrap()[0];
        // The first thread goes on alone at the end.
        for round in 0..if thread == 0 { 600 } else { 150 } {
            let value =
                format!("{thread}:{round};").repeat(if round % 50 == 7 { 20_000 } else { 1 });
            put(backend, &key, &value);
            if round % 10 == thread {
                let _abandoned = poll_once(&mut backend.get_stamped("absent", &["stamp"]));
                thread::sleep(Duration::from_millis(2));
            }
            for _ in 0..3 {
                let answer = wait(backend.get_stamped(&key, &["stamp"])).unwrap();
                assert_eq!(answer.stored.unwrap().bytes, value.as_bytes());
                assert_eq!(answer.stamps, [Some(token)]);
            }
        }
    };
    thread::scope(|scope| (0..8).for_each(|thread| drop(scope.spawn(move || work(thread)))));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn many_threads_get_their_own_replies() {
    let redis = Redis::start();
    for url in [redis.url(), redis.unix_url()] {
        assert_threads_get_their_own_replies(&open(url));
    }
}
