//! The default cache, which a process makes from its environment.

use cachekit_testbed::Redis;

use crate::support::{Order, Worker, eventually, keys};

/// Calls new keys until one is in `redis`: the default deadlines may pass on a loaded machine.
fn assert_stores_in(worker: &Worker, redis: &Redis) {
    let mut key = 0;
    eventually("an entry is in Redis", || {
        key += 1;
        worker.get(key, 1);
        !keys(redis, "ns:*").is_empty()
    });
}

#[test]
fn with_no_variables_it_caches_in_memory() {
    let worker = Worker::in_environment(&[]);
    assert_eq!((worker.get(1, 1), worker.get(1, 2)), (1, 1));
    let status = worker.status();
    assert_eq!((status.check, status.problems, status.subscribed), (None, vec![], false));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn either_variable_names_redis_and_cachekits_own_wins() {
    let [ours, general] = [(); 2].map(|()| Redis::start());
    let both = [("CACHEKIT_REDIS_URL", &*ours.url()), ("REDIS_URL", &*general.url())];
    assert_stores_in(&Worker::in_environment(&both), &ours);
    assert_eq!(keys(&general, "*"), [""; 0]);

    assert_stores_in(&Worker::in_environment(&both[1..]), &general);
    general.run(&["FLUSHALL"]);
    assert_stores_in(&Worker::in_environment(&[("CACHEKIT_REDIS_URL", ""), both[1]]), &general);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_disabled_process_caches_nothing_but_still_invalidates() {
    let redis = Redis::start();
    let url = ("CACHEKIT_REDIS_URL", &*redis.url());
    let disabled = Worker::in_environment(&[url, ("CACHEKIT_DISABLE", "1")]);
    assert_eq!((disabled.get(1, 1), disabled.get(1, 2)), (1, 2));
    assert_eq!((keys(&redis, "*"), disabled.status().check), (vec![], None));

    let caching = Worker::in_environment(&[url]);
    eventually("it is subscribed", || caching.status().subscribed);
    assert_eq!((caching.get(1, 3), caching.get(1, 4), disabled.get(1, 5)), (3, 3, 5));
    disabled.order(&Order::Invalidate { key: 1 });
    eventually("the invalidation arrives", || caching.get(1, 6) == 6);
}

#[test]
fn a_wrong_variable_turns_caching_off_and_is_named_without_its_password() {
    for (name, value) in [
        ("CACHEKIT_REDIS_URL", "redis://app:hunter2@127.0.0.1:port"),
        ("CACHEKIT_REDIS_URL", "app:hunter2"),
        ("CACHEKIT_DISABLE", "hunter2"),
    ] {
        let worker = Worker::in_environment(&[(name, value)]);
        assert_eq!((worker.get(1, 1), worker.get(1, 2)), (1, 2));
        let status = worker.status();
        assert!(!format!("{status:?}").contains("hunter2"), "{status:?}");
        let names_it = |text: &String| text.contains(&format!(" {name}: "));
        assert!(status.check.as_ref().is_some_and(names_it), "{status:?}");
        assert!(status.problems.iter().any(names_it), "{status:?}");
        // Once for the cache, and once for the function.
        assert_eq!(status.logs.iter().filter(|line| names_it(line)).count(), 2, "{status:?}");
    }
}

#[test]
fn another_library_s_url_leaves_memory_caching_as_if_redis_were_away() {
    for url in ["localhost:6379", "redis://app:hunter2#@", "redis://127.0.0.1:1?unheard_of=1"] {
        let worker = Worker::in_environment(&[("REDIS_URL", url)]);
        assert_eq!((worker.get(1, 1), worker.get(1, 2)), (1, 1));
        let status = worker.status();
        assert!(!format!("{status:?}").contains("hunter2"), "{status:?}");
        let names_the_remedy = |text: &String| text.contains("CACHEKIT_REDIS_URL=off");
        let lines = status.check.iter().flat_map(|check| check.lines().map(str::to_owned));
        assert_eq!(lines.filter(names_the_remedy).count(), 1, "{status:?}");
        assert!(status.problems.iter().any(names_the_remedy), "{status:?}");
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn off_keeps_the_default_cache_out_of_the_application_s_redis() {
    let redis = Redis::start();
    let worker =
        Worker::in_environment(&[("CACHEKIT_REDIS_URL", "off"), ("REDIS_URL", &redis.url())]);
    assert_eq!((worker.get(1, 1), worker.get(1, 2)), (1, 1));
    let status = worker.status();
    assert_eq!((status.check, status.problems, status.subscribed), (None, vec![], false));
    assert_eq!(keys(&redis, "*"), [""; 0]);
}
