//! The typed API, on a cache with no source of truth.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread,
    time::Duration,
};

use cachekit::{
    BlockingNamespace, Cache, Error, ErrorKind, Format, Ttl, Writes, cache,
    testing::{Operation, Scope, TestBackend, TestClock},
};
use serde_json::json;

use crate::support::{Gate, Runs, SECOND, block_on, on, patient, pending, poll, wait_until};

fn in_each_cache(test: impl Fn(&Cache, &TestClock)) {
    let clock = TestClock::new();
    for builder in [Cache::builder(), on(&TestBackend::with_clock(&clock))] {
        test(&builder.clock(&clock).ttl(60).namespace_ttl("brief", 5).build().unwrap(), &clock);
    }
}

pub fn all_keys(namespace: &BlockingNamespace, prefix: &str) -> BTreeSet<String> {
    let (mut keys, mut cursor) = (BTreeSet::new(), None);
    loop {
        let page = namespace.keys(prefix, cursor.as_deref(), 7).unwrap();
        keys.extend(page.keys);
        cursor = page.next;
        if cursor.is_none() {
            return keys;
        }
    }
}

#[test]
fn a_stored_none_differs_from_a_miss_and_another_type_is_one() {
    in_each_cache(|cache, _| {
        let things = cache.blocking().namespace("things");
        things.set("none", &None::<u8>).unwrap();
        things.set("text", "seven").unwrap();
        things.set_bytes("raw", &[0, 255]).unwrap();
        assert_eq!(
            things.get_many::<Option<u8>>(["none", "missing", "text", "raw"]).unwrap(),
            [Some(None), None, None, None]
        );
        assert_eq!(things.get::<String>("text").unwrap().unwrap(), "seven");
        assert_eq!(things.get_bytes("raw").unwrap().unwrap(), [0, 255]);
        assert_eq!(
            things.update("text", |_: Option<u8>| 1).unwrap_err().kind(),
            ErrorKind::Encoding
        );
        assert_eq!(things.get_or_compute("text", || Ok::<u8, Error>(7)).unwrap(), 7);
        assert_eq!(things.get::<u8>("text").unwrap(), Some(7));
        let stats = things.stats();
        assert_eq!((stats.hits, stats.misses, stats.damaged), (4, 4, 3));
    });
}

#[test]
fn a_ttl_is_the_default_none_or_a_duration() {
    in_each_cache(|cache, clock| {
        let (usual, brief) =
            (cache.blocking().namespace("usual"), cache.blocking().namespace("brief"));
        usual.set("default", &1).unwrap();
        brief.set("default", &1).unwrap();
        brief.with_ttl(Ttl::Never).set("never", &1).unwrap();
        brief
            .with_ttl(20 * SECOND)
            .set_many([("twenty", 1), ("extended", 1), ("zero", 1)])
            .unwrap();
        brief.with_ttl(Duration::ZERO).set("zero", &2).unwrap();
        assert_eq!(brief.ttl("never").unwrap(), Some(Ttl::Never));
        assert_eq!(
            (brief.ttl("zero").unwrap(), brief.expire("zero", SECOND).unwrap()),
            (None, false)
        );

        clock.advance(5 * SECOND);
        assert_eq!(
            (usual.exists("default").unwrap(), brief.exists("default").unwrap()),
            (true, false)
        );
        assert_eq!(brief.update("twenty", |old: Option<u8>| old.unwrap() + 1).unwrap(), 2);
        assert!(
            matches!(brief.ttl("twenty").unwrap(), Some(Ttl::For(left)) if left > SECOND * 6 && left <= SECOND * 15)
        );
        assert!(brief.expire("extended", Ttl::Never).unwrap());

        clock.advance(1000 * SECOND);
        assert_eq!(all_keys(&brief, ""), ["extended", "never"].map(String::from).into());
        assert!(brief.expire("never", Duration::ZERO).unwrap() && !brief.exists("never").unwrap());
    });
}

#[test]
fn a_function_shares_its_namespace_s_ttl_and_clear() {
    #[cache(skip(runs), namespace = "brief")]
    fn counted(runs: &Runs) -> usize {
        runs.next()
    }
    in_each_cache(|cache, clock| {
        let (_scope, runs, brief) = (
            Scope::with(cache.clone()).enter(),
            Runs::default(),
            cache.blocking().namespace("brief"),
        );
        counted(&runs);
        clock.advance(5 * SECOND);
        assert_eq!((counted(&runs), all_keys(&brief, "").len()), (2, 0));
        brief.clear().unwrap();
        assert_eq!(counted(&runs), 3);
    });
}

#[test]
fn a_scan_lists_live_keys_as_they_were_written() {
    in_each_cache(|cache, _| {
        let (a, other) = (cache.blocking().namespace("a"), cache.blocking().namespace("a:key"));
        a.set("cleared", &0).unwrap();
        a.clear().unwrap();
        other.set("elsewhere", &0).unwrap();
        let odd = ["", "%41", "*", "a*b", "{x}", "\0", "it's", "键 🔑"].map(String::from);
        let keys: BTreeSet<String> = (0..50).map(|n| format!("n:{n}")).chain(odd).collect();
        a.set_many(keys.iter().map(|key| (key, 1))).unwrap();
        assert_eq!(all_keys(&a, ""), keys);
        assert_eq!((all_keys(&a, "n:1").len(), all_keys(&a, "*").len()), (11, 1));
        assert_eq!(a.keys("", None, 0).unwrap_err().kind(), ErrorKind::Limit);
    });
}

#[test]
fn a_refused_write_changes_nothing() {
    let things =
        Cache::builder().max_value_size(100).build().unwrap().blocking().namespace("things");
    let long = "k".repeat(1025);
    things.set("kept", &1).unwrap();
    for refused in [
        things.set(&long, &1),
        things.set_bytes("kept", &[0; 100]),
        things.set("kept", &Some(None::<u8>)),
        things.set_many([("kept", 2), (long.as_str(), 2)]),
        things.delete_many(["kept", long.as_str()]),
    ] {
        assert!(matches!(refused.unwrap_err().kind(), ErrorKind::Limit | ErrorKind::Encoding));
    }
    assert_eq!(things.get("kept").unwrap(), Some(1));
}

#[test]
fn get_or_compute_runs_once_and_loses_to_a_write() {
    in_each_cache(|cache, _| {
        let (things, runs, gate) = (cache.namespace("things"), Runs::default(), Gate::closed());
        let call = |key| {
            things.get_or_compute(key, || async {
                let run = runs.next();
                gate.pass().await;
                Ok::<_, Error>(run)
            })
        };
        let start = |key, run| {
            let mut first = pending(call(key));
            wait_until("it runs", || poll(&mut first).is_pending() && runs.count() == run);
            first
        };
        let callers: Vec<_> = [start("shared", 1)]
            .into_iter()
            .chain((0..20).map(|_| pending(call("shared"))))
            .collect();
        gate.admit(1);
        assert!(callers.into_iter().all(|caller| block_on(caller).unwrap() == 1));

        let overtaken = start("raced", 2);
        block_on(things.set("raced", &9)).unwrap();
        gate.admit(1);
        assert_eq!((block_on(overtaken).unwrap(), block_on(call("raced")).unwrap()), (2, 9));

        let failed = block_on(
            things.get_or_compute::<u8, _, _>("failed", || async { Err(anyhow::anyhow!("no")) }),
        );
        assert!(failed.is_err() && !block_on(things.exists("failed")).unwrap());
    });
}

#[test]
fn updates_are_atomic_among_threads_and_processes() {
    let (l2, alone) = (TestBackend::new(), Cache::builder().build().unwrap());
    let source = || patient().source(l2.clone()).writes(cachekit::Writes::behind());
    for fleet in [
        [alone.clone(), alone],
        [(); 2].map(|()| on(&l2).build().unwrap()),
        [(); 2].map(|()| source().build().unwrap()),
    ] {
        let add = |cache: &Cache| {
            cache
                .blocking()
                .namespace("counters")
                .update("n", |n: Option<u32>| n.unwrap_or(0) + 1)
                .unwrap()
        };
        let seen: BTreeSet<u32> = thread::scope(|threads| {
            let workers: Vec<_> = fleet
                .iter()
                .chain(&fleet)
                .map(|cache| threads.spawn(move || [(); 25].map(|()| add(cache))))
                .collect();
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        assert_eq!(seen, (1..=100).collect());
    }
}

#[test]
fn a_write_reaches_the_copies_in_other_processes() {
    let l2 = TestBackend::new();
    let [writer, reader] =
        [(); 2].map(|()| on(&l2).build().unwrap().blocking().namespace("things"));
    let sees =
        |value: Option<u8>| wait_until("the reader follows", || reader.get("k").unwrap() == value);
    writer.set("k", &1).unwrap();
    sees(Some(1));
    writer.update("k", |_| 2).unwrap();
    sees(Some(2));
    writer.delete("k").unwrap();
    sees(None);
}

#[test]
fn a_fault_is_an_error_except_to_a_computation() {
    let l2 = TestBackend::new();
    let things = on(&l2).build().unwrap().blocking().namespace("things");
    things.set("k", &1).unwrap();
    l2.fail();
    assert!(
        things.get::<u8>("k").is_err()
            && things.set("k", &2).is_err()
            && things.update("k", |_| 3).is_err()
    );
    assert_eq!(things.get_or_compute("other", || Ok::<u8, Error>(4)).unwrap(), 4);
    l2.heal();
    wait_until("the failed write's invalidation is replayed", || {
        things.get::<u8>("k").is_ok_and(|value| value.is_none())
    });
}

#[test]
fn high_consistency_reads_the_shared_tier_every_time() {
    let l2 = TestBackend::new();
    for (builder, reads) in [(on(&l2), 3), (on(&l2).local_copies(true), 1)] {
        let things = builder
            .profile(cachekit::Profile::HighConsistency)
            .build()
            .unwrap()
            .blocking()
            .namespace("things");
        things.set("k", &1).unwrap();
        let before = l2.count(Operation::Read);
        assert!((0..3).all(|_| things.get("k").unwrap() == Some(1)));
        assert_eq!(l2.count(Operation::Read) - before, reads);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn every_future_is_send() {
    let things = Cache::builder().build().unwrap().namespace("things");
    let work = async move {
        let keys = ["a".to_owned(), "b".to_owned()];
        things.set_many(keys.iter().map(|key| (key, 1))).await?;
        things.update("a", |n: Option<u8>| n.unwrap_or(0) + 1).await?;
        things.get_or_compute("c", || async { Ok::<u8, Error>(3) }).await?;
        things.expire("b", SECOND * 60).await?;
        things.delete_many(&keys[1..]).await?;
        things.keys("", None, 10).await?;
        things.get_many::<u8>(&keys).await
    };
    assert_eq!(tokio::spawn(work).await.unwrap().unwrap(), [Some(2), None]);
}

#[test]
fn updates_of_different_keys_never_wait_for_each_other() {
    let things = on(&TestBackend::new()).build().unwrap().blocking().namespace("things");
    let next = || things.update("sequence", |n: Option<u32>| n.unwrap_or(0) + 1).unwrap();
    assert!((1..300).all(|n| things.update(&n.to_string(), |_| next()).unwrap() == n));
}

#[test]
fn a_name_that_escapes_to_more_than_any_tier_takes_is_refused() {
    let odd = "%".repeat(1024);
    let things = Cache::builder().build().unwrap().blocking().namespace(&odd);
    assert_eq!(things.set(&odd, &1).unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn one_of_many_processes_sets_an_absent_key_and_one_removes_it() {
    let (shared, alone) = (TestBackend::new(), Cache::builder().build().unwrap());
    let deferring = || Cache::builder().source(shared.clone()).writes(Writes::back()).timeout(60);
    let fleets: [&dyn Fn() -> Cache; 3] =
        [&|| alone.clone(), &|| on(&shared).build().unwrap(), &|| {
            deferring().lease(60).build().unwrap()
        }];
    for process in fleets {
        let fleet: Vec<_> = (0..4).map(|_| process().blocking().namespace("locks")).collect();
        let winners = |act: fn(&BlockingNamespace, usize) -> Result<bool, Error>| {
            thread::scope(|scope| {
                let racers = fleet
                    .iter()
                    .zip(0..)
                    .map(|(locks, id)| scope.spawn(move || act(locks, id).unwrap().then_some(id)));
                let racers: Vec<_> = racers.collect();
                racers.into_iter().filter_map(|racer| racer.join().unwrap()).collect::<Vec<_>>()
            })
        };
        let setters = winners(|locks, id| locks.set_if_absent("job", &id));
        let holder = || process().blocking().namespace("locks").get::<usize>("job").unwrap();
        assert_eq!(setters, [holder().unwrap()]);
        assert_eq!(winners(|locks, _| locks.expire("job", Duration::ZERO)).len(), 1);
        assert_eq!(holder(), None);
    }
}

#[test]
fn a_type_that_recurses_without_consuming_bytes_is_a_miss() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Endless(Option<Box<Endless>>);
    #[derive(Debug, PartialEq, serde::Deserialize)]
    enum Holder {
        Plain(Endless),
        Named { all: Vec<BTreeMap<String, Endless>> },
    }

    for format in [Format::MessagePack, Format::Json] {
        let things =
            Cache::builder().format(format).build().unwrap().blocking().namespace("things");
        things.set("bare", &7).unwrap();
        assert_eq!(things.get::<Endless>("bare").unwrap(), None);
        for (leaf, fits) in [(json!(7), false), (json!(null), true)] {
            for held in [json!({"Plain": leaf}), json!({"Named": {"all": [{"a": leaf}]}})] {
                things.set("held", &held).unwrap();
                assert_eq!(things.get::<Holder>("held").unwrap().is_some(), fits, "{held}");
            }
        }
    }
}
