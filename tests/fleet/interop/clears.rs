//! A clear deletes interop entries, whoever wrote them and whoever asks.

use cachekit::{
    Cache, Error, ErrorKind, cache,
    testing::{Fault, Operation, TestBackend},
};
use cachekit_testbed::Redis;

use super::{stock, stock_cache, stock_entry};
use crate::support::{Peer, builder, deaf, eventually, keys};

type Clear = fn(&Cache) -> Result<(), Error>;

const CLEARS: [Clear; 3] = [
    |_| stock_cache().clear(),
    |cache| cache.blocking().clear_namespace("depot"),
    |cache| cache.blocking().clear(),
];

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_process_that_never_ran_the_function_clears_what_another_language_wrote() {
    let redis = Redis::start();
    let others = ["depot:stock:settings".to_owned(), format!("yard:stock:{}", "0".repeat(64))];
    others.iter().for_each(|key| redis.run(&["SET", key, "1"]));
    let fill = "for i = 1, 2500 do redis.call('SET', string.format('depot:stock:%064x', i), 1) end";
    for clear in CLEARS {
        redis.run(&["EVAL", fill, "0"]);
        let peer = Peer::new(&redis.url());
        peer.run(|| clear(&peer.cache)).unwrap();
        assert_eq!(keys(&redis, "*:stock:*").len(), others.len());
    }
    assert!(others.iter().all(|key| redis.query(&["EXISTS", key])));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_program_without_the_function_clears_what_a_rust_process_serves() {
    let redis = Redis::start();
    // It is registered nowhere, so no function is known to use it.
    let (reader, stranger) =
        (Peer::new(&redis.url()), builder().redis(redis.url()).build().unwrap());
    for (id, clear) in (0..).zip(&CLEARS[1..]) {
        redis.run(&["FLUSHALL"]);
        redis.run(&["SET", &reader.run(|| stock_entry(id).key()).unwrap(), "\x01"]);
        assert_eq!(reader.run(|| stock(id, &|| 2)), 1);
        clear(&stranger).unwrap();
        eventually("the reader follows", || reader.run(|| stock(id, &|| 2)) == 2);
    }
    let scans = redis.calls("scan");
    stranger.blocking().clear_namespace("ordinary").unwrap();
    redis.run(&["FLUSHALL"]);
    stranger.blocking().clear().unwrap();
    assert_eq!(redis.calls("scan"), scans);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_computation_that_began_before_a_clear_is_not_stored() {
    #[cache::minimal(interop = "stock", namespace = "depot", skip(body))]
    fn unleased(id: u32, body: &dyn Fn() -> u8) -> u8 {
        body()
    }

    let redis = Redis::start();
    let (slow, other) = (Peer::with(deaf(&redis.url())), Peer::new(&redis.url()));
    for clear in CLEARS {
        for function in [stock, unleased] {
            let body = || {
                other.run(|| clear(&other.cache)).unwrap();
                assert_eq!(keys(&redis, "*:lock"), [""; 0]);
                1
            };
            assert_eq!(slow.run(|| function(1, &body)), 1);
            assert_eq!(keys(&redis, "depot:*"), [""; 0]);
        }
    }
    assert_eq!(slow.run(|| unleased(1, &|| 2)), 2);
    assert_eq!(other.run(|| stock(1, &|| 3)), 2);
}

#[test]
fn a_failed_scan_is_an_error_and_is_replayed() {
    let l2 = TestBackend::new();
    let [peer, other] = [l2.clone(), l2.peer()].map(|l2| Peer::with(builder().backend(l2)));
    assert_eq!(other.run(|| stock(1, &|| 1)), 1);
    l2.inject(Operation::Scan, Fault::Fail(ErrorKind::Forbidden));
    assert!(peer.cache.blocking().clear_namespace("depot").is_err());
    assert_eq!(peer.run(|| stock(1, &|| 2)), 2);
    l2.heal();
    eventually("the other follows", || other.run(|| stock(1, &|| 3)) == 3);
}
