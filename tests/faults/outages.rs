//! A real Redis that is absent, mute, restarting or locked.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use cachekit::{BreakerState, Cache, ErrorKind, cache};
use cachekit_testbed::{Fault, Proxy, Redis, Step};
use cachekit_tests::logs;
use futures_lite::future::{block_on, poll_once};

use crate::support::{
    Item, Process, Source, eventually, fixed_timeout, item_cache, item_entry, patient,
};

const SHORT: Duration = Duration::from_millis(200);

#[cache(l1 = false, skip(source))]
async fn remote_item(source: &Source, id: u64) -> Item {
    source.read(id)
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_server_that_is_down_at_startup_is_used_once_it_is_up() {
    let (redis, source) = (Redis::start(), Source::default());
    redis.stop();
    let process = Process::start(patient().redis(redis.url()));
    assert_eq!([process.item(&source, 1), process.item(&source, 1)], [(1, 0); 2]);
    assert_eq!(source.runs(), 1, "memory still caches");
    assert!(process.health().to_string().contains("cannot connect"), "{}", process.health());

    redis.restart();
    process.wait_until_sharing_with(&Process::ready(patient().redis(redis.url())));
    process.wait_until_healthy();
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_server_that_accepts_and_never_answers_opens_the_breaker() {
    let (redis, source) = (Redis::start(), Source::default());
    redis.pause();
    let process = Process::start(fixed_timeout(SHORT).redis(redis.url()));
    let mut id = 0;
    eventually("the breaker opens", || {
        id += 1;
        assert_eq!(process.item(&source, id), (id, 0));
        process.health().breaker != BreakerState::Closed
    });
    assert_eq!(process.run(|| item_cache().stats().faults), id);

    redis.resume();
    process.wait_until_sharing_with(&Process::ready(patient().redis(redis.url())));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn connections_that_went_silent_are_replaced() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    let process = Process::ready(fixed_timeout(SHORT).redis(proxy.url()));
    let other = Process::ready(patient().redis(redis.url()));
    process.wait_until_sharing_with(&other);
    let accepted = proxy.accepted_connections();
    proxy.heal_new_connections_only();
    process.wait_until_sharing_with(&other);
    assert!(proxy.accepted_connections() > accepted);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_reply_to_a_read_that_timed_out_goes_to_no_other_key() {
    let (redis, source) = (Redis::start(), Source::default());
    let proxy = Proxy::to(&redis);
    let writer = Process::ready(patient().redis(redis.url()));
    let reader = Process::ready(fixed_timeout(SHORT).redis(proxy.url()));
    let peek = |id| reader.run(|| item_entry(id).peek());
    for id in [1, 3, 5] {
        writer.item(&source, id);
        writer.item(&source, id + 1);
        eventually("it is connected", || peek(0).is_ok());
        proxy.set(Fault::Frozen);
        assert!(peek(id).is_err());
        proxy.heal();
        eventually("the next read is answered", || {
            peek(id + 1).map(|found| assert_eq!(found, Some((id + 1, 0)))).is_ok()
        });
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_reply_to_a_dropped_read_goes_to_no_other_key() {
    let (redis, source) = (Redis::start(), Source::default());
    let proxy = Arc::new(Proxy::to(&redis));
    let process = Process::ready(patient().redis(proxy.url()));
    let _inside = process.scope.enter();
    block_on(remote_item(&source, 1));
    block_on(remote_item(&source, 2));

    let sent = Arc::new(AtomicBool::new(false));
    let seen = sent.clone();
    proxy.on(Step::Read, move || seen.store(true, SeqCst));
    proxy.set(Fault::Frozen);
    let mut first = Box::pin(remote_item(&source, 1));
    eventually("the read is on its way", || {
        assert_eq!(block_on(poll_once(&mut first)), None);
        sent.load(SeqCst)
    });
    drop(first);
    let mut second = Box::pin(remote_item(&source, 2));
    assert_eq!(block_on(poll_once(&mut second)), None);
    proxy.heal();
    assert_eq!(block_on(second), (2, 0));
    assert_eq!(remote_item_cache().stats().damaged, 0);
    assert_eq!(block_on(remote_item(&source, 1)), (1, 0));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn forgotten_scripts_cost_no_fault() {
    let (redis, source) = (Redis::start(), Source::default());
    let process = Process::ready(patient().redis(redis.url()));
    process.item(&source, 1);
    let forgetters: [&dyn Fn(); 2] = [&|| redis.run(&["SCRIPT", "FLUSH"]), &|| redis.restart()];
    for (id, forget) in (2..).zip(forgetters) {
        forget();
        assert_eq!(process.item(&source, id), (id, 0));
        let key = process.run(|| item_entry(id).key()).unwrap();
        assert!(redis.query::<bool>(&["EXISTS", &key]));
    }
    assert_eq!(process.run(|| item_cache().stats().faults), 0);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_server_that_is_loading_is_a_fault_until_it_has_loaded() {
    let redis = Redis::start();
    redis.restart_loading();

    let (process, source) = (Process::start(patient().redis(redis.url())), Source::default());
    assert_eq!(process.item(&source, 1), (1, 0));
    let fault = process.run(|| item_entry(2).peek()).unwrap_err();
    assert_eq!(fault.kind(), ErrorKind::Unavailable);
    assert!(fault.to_string().contains("LOADING"), "{fault}");

    redis.finish_loading();
    process.wait_until_sharing_with(&Process::start(patient().redis(redis.url())));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_wrong_password_is_logged_once_and_never_shown() {
    const PASSWORD: &str = "opensesame";
    logs::start();
    let (redis, source) = (Redis::builder().password("another").start(), Source::default());
    // The socket's path is this test's alone, unlike a port.
    let socket = redis.unix_url().replace("unix://", "");
    let url = format!("{}?pass={PASSWORD}", redis.unix_url());
    let builder = Cache::builder().timeout("60s").redis(url.clone());
    let mut shown = format!("{builder:?}");
    let process = Process::start(builder);
    let error = process.run(|| item_entry(0).invalidate()).unwrap_err();
    for id in 1..20 {
        assert_eq!(process.item(&source, id), (id, 0));
    }

    let health = process.health();
    assert!(health.to_string().contains("password is wrong"), "{health}");
    eventually("the cause is logged", || !logs::containing(&socket).is_empty());
    let logged = logs::containing(&socket);
    assert!(matches!(&logged[..], [line] if line.contains("password is wrong")), "{logged:?}");
    shown += &format!("{error} {error:?} {health} {health:?} {:?}", process.cache);
    shown += &format!("{:?} {:?}", process.scope, cachekit::RedisConfig::from(url.clone()));
    assert!(!shown.contains(PASSWORD), "{shown}");
    assert_eq!(logs::containing(PASSWORD), [""; 0]);

    redis.run(&["CONFIG", "SET", "requirepass", PASSWORD]);
    process.wait_until_sharing_with(&Process::ready(patient().redis(url)));
}
