//! Seeing and freeing the space of what has been invalidated.

use cachekit::backend::Backend;
use cachekit_testbed::{PATIENCE, Redis, wait_until};
use futures_lite::future::block_on;

use crate::{
    program::{self, patient, pin, user},
    support::Shell,
};

fn entries_in(redis: &Redis) -> usize {
    redis.query::<Vec<String>>(&["KEYS", "ns:*"]).len()
}

#[test]
fn only_orphans_are_deleted() {
    let shell = Shell::sqlite();
    let (cache, _inside) = program::start(patient().backend(shell.sqlite_store()));
    let _stored = (user(1, "a"), pin(1, "a"), user(2, "live"), pin(2, "live"));
    cache.namespace("other").blocking().set_many((0..1500).map(|n| (n.to_string(), n))).unwrap();
    block_on(shell.sqlite_store().set("ns:other:key:foreign", b"junk", None)).unwrap();
    cache.blocking().invalidate_tag("user:1").unwrap();
    cache.blocking().clear_namespace("other").unwrap();

    shell.run(&["ls", "users"]).fails(0, "left out 2 entries").fails(0, "invalidate orphans");
    assert_eq!(shell.json(&["invalidate", "orphans", "users"])[0]["entries"], 2);
    assert_eq!(shell.run(&["ls", "users"]).stderr, "");
    assert_eq!(shell.json(&["invalidate", "orphans"])[0]["entries"], 1500);
    assert_eq!(shell.json(&["invalidate", "orphans"])[0]["entries"], 0);
    assert_eq!(shell.json(&["keys", "users"]).len(), 2);
    assert!(block_on(shell.sqlite_store().exists("ns:other:key:foreign")).unwrap());
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_redis_is_emptied_with_the_tier_below_it() {
    let redis = Redis::start();
    let shell = Shell::new(&["--redis", &redis.url(), "--store", "sqlite:cache.db"]);
    let _program = program::start(patient().redis(redis.url()).backend(shell.sqlite_store()));
    user(1, "a");
    assert_eq!(entries_in(&redis), 1);
    redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
    shell
        .run(&["invalidate", "namespace", "users", "--delete", "-y"])
        .fails(0, "deleted 2 entries");
    assert_eq!(entries_in(&redis), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn copies_are_deleted_and_their_records_stay() {
    let redis = Redis::start();
    let shell = Shell::new(&["--redis", &redis.url(), "--store", "sqlite:cache.db"]);
    let (cache, _inside) =
        program::start(patient().redis(redis.url()).source(shell.sqlite_store()));
    for name in ["cleared", "live"] {
        shell.ok(&["set", name, "k", "1", "--store-role", "source"]);
        assert_eq!(cache.namespace(name).blocking().get::<u8>("k").unwrap(), Some(1));
    }
    wait_until("both are copied", PATIENCE, || entries_in(&redis) == 2);
    shell.ok(&["invalidate", "namespace", "cleared", "-y"]);
    shell.run(&["ls"]).fails(0, "left out 1 entry");
    shell.ok(&["invalidate", "orphans"]);
    assert_eq!(redis.query::<Vec<String>>(&["KEYS", "ns:*"]), ["ns:live:key:k"]);
    assert_eq!(shell.json(&["get", "cleared", "k"])[0]["value"], 1);
}
