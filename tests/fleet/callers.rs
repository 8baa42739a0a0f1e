//! Sync and async callers, on any executor or none.

use std::{future::pending, thread};

use cachekit::cache;
use cachekit_testbed::Redis;
use futures_lite::future::block_on;
use tokio::runtime::{Builder, Runtime};

use crate::support::{Peer, eventually, leases};

#[cache(skip(offer))]
fn blocking(id: u32, offer: u64) -> u64 {
    offer
}

/// With no `offer`, the body never ends.
#[cache(skip(offer))]
async fn awaited(id: u32, offer: Option<u64>) -> u64 {
    match offer {
        Some(offer) => offer,
        None => pending().await,
    }
}

/// With neither timers nor I/O: the cache must bring its own.
fn bare_runtime() -> Runtime {
    Builder::new_current_thread().build().unwrap()
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn callers_need_no_runtime() {
    let redis = Redis::start();
    let [author, reader] = [(); 2].map(|()| Peer::new(&redis.url()));
    let both = |offer| (blocking(1, offer), block_on(awaited(1, Some(offer))));
    assert_eq!(author.run(|| both(1)), (1, 1));
    assert_eq!(reader.run(|| both(2)), (1, 1));

    block_on(author.cache.clear()).unwrap();
    eventually("the clear arrives", || reader.run(|| both(3)) == (3, 3));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn connections_outlive_the_runtimes_that_come_and_go() {
    let redis = Redis::start();
    let [author, reader] =
        [(); 2].map(|()| bare_runtime().block_on(async { Peer::new(&redis.url()) }));
    let clients = || {
        let list: String = redis.query(&["CLIENT", "LIST", "TYPE", "normal"]);
        let over_tcp = list.lines().filter(|client| client.contains(" addr=127."));
        over_tcp.map(|client| client.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let mut first_clients = None;
    for id in 0..4 {
        let threaded = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let spawned = threaded.spawn(author.scope.wrap(awaited(id, Some(1))));
        assert_eq!(threaded.block_on(spawned).unwrap(), 1);
        assert_eq!(bare_runtime().block_on(reader.scope.wrap(awaited(id, Some(2)))), 1);
        assert_eq!(*first_clients.get_or_insert_with(clients), clients());
    }
    assert_eq!(clients().len(), 2);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_sync_call_works_inside_a_current_thread_runtime() {
    let redis = Redis::start();
    let [author, reader] = [(); 2].map(|()| Peer::new(&redis.url()));
    bare_runtime().block_on(async {
        assert_eq!(author.run(|| blocking(1, 1)), 1);
        assert_eq!(reader.run(|| blocking(1, 2)), 1);
        reader.run(|| blocking_entry(1).set(3)).unwrap();
        // The message arrives though this runtime's only thread never yields.
        eventually("the new value arrives", || author.run(|| blocking(1, 4)) == 3);
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_runtime_that_ends_during_a_call_strands_no_other_process() {
    let redis = Redis::start();
    let [doomed, waiter] = [(); 2].map(|()| Peer::new(&redis.url()));
    let runtime = Builder::new_multi_thread().worker_threads(1).build().unwrap();
    runtime.spawn(doomed.scope.wrap(awaited(1, None)));
    eventually("the lease is taken", || leases(&redis).len() == 1);
    let call = waiter.scope.wrap(awaited(1, Some(2)));
    let queued = thread::spawn(|| block_on(call));
    eventually("the other waits", || waiter.run(|| awaited_cache().stats().lease_waits > 0));

    drop(runtime);
    eventually("the other takes over", || queued.is_finished());
    assert_eq!(queued.join().unwrap(), 2);
}
