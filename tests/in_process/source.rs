//! A source of truth, under each write strategy.

use std::{cell::OnceCell, thread, time::Duration};

use cachekit::{
    BlockingNamespace, Cache, CacheBuilder, Error, ErrorKind, Namespace, Profile, Ttl, Writes,
    backend::Backend,
    testing::{Fault, Operation, TestBackend, TestClock},
};

use crate::{
    namespaces::all_keys,
    support::{Runs, SECOND, block_on, on, patient, pending, wait_until},
};

struct Rig {
    clock: TestClock,
    store: TestBackend,
    cache: Cache,
    things: BlockingNamespace,
}

impl Rig {
    fn new(configure: impl FnOnce(CacheBuilder) -> CacheBuilder) -> Self {
        let clock = TestClock::new();
        let store = TestBackend::with_clock(&clock);
        let cache = configure(
            Cache::builder().source(store.clone()).clock(&clock).ttl(10).timeout(60).lease(60),
        )
        .build()
        .unwrap();
        Self { things: cache.blocking().namespace("things"), clock, store, cache }
    }

    fn writing(writes: Writes) -> Self {
        Self::new(|builder| builder.writes(writes))
    }

    /// Another process's view, straight from the store.
    fn elsewhere(&self) -> BlockingNamespace {
        patient()
            .source(self.store.peer())
            .local_copies(false)
            .build()
            .unwrap()
            .blocking()
            .namespace("things")
    }

    fn stored(&self, key: &str) -> Option<u32> {
        self.elsewhere().get(key).unwrap()
    }

    fn get(&self, key: &str) -> Option<u32> {
        self.things.get(key).unwrap()
    }
}

fn strategies() -> [Writes; 3] {
    [Writes::through(), Writes::back(), Writes::behind()]
}

#[test]
fn state_outlasts_its_copies_and_every_eviction() {
    let rig = Rig::writing(Writes::through());
    rig.things.set("k", &1).unwrap();
    assert_eq!((rig.stored("k"), rig.things.ttl("k").unwrap()), (Some(1), Some(Ttl::Never)));
    let evictions: [&dyn Fn(); 4] = [
        &|| rig.things.evict("k").unwrap(),
        &|| rig.cache.blocking().clear_namespace("things").unwrap(),
        &|| rig.cache.blocking().clear().unwrap(),
        &|| rig.clock.advance(10 * SECOND),
    ];
    for (evict, loads) in evictions.into_iter().zip(1..) {
        assert_eq!(
            (rig.get("k"), rig.get("k"), rig.things.stats().misses),
            (Some(1), Some(1), loads)
        );
        evict();
    }
    assert_eq!(rig.get("k"), Some(1));
}

#[test]
fn a_copy_never_outlives_its_record() {
    for writes in strategies() {
        let rig = Rig::writing(writes);
        rig.things.with_ttl(3 * SECOND).set_many([("flushed", 1), ("queued", 1)]).unwrap();
        rig.clock.advance(SECOND);
        rig.cache.blocking().flush().unwrap();
        rig.things.with_ttl(2 * SECOND).set("queued", &2).unwrap();
        assert_eq!(
            (rig.get("flushed"), rig.things.ttl("queued").unwrap()),
            (Some(1), Some(Ttl::For(2 * SECOND)))
        );
        rig.clock.advance(2 * SECOND);
        assert_eq!((rig.get("flushed"), rig.get("queued")), (None, None));
    }
}

#[test]
fn the_store_s_faults_are_loud() {
    let rig = Rig::writing(Writes::through());
    rig.things.set("k", &1).unwrap();
    rig.store.inject(Operation::Store, Fault::Fail(ErrorKind::Full));
    for failed in [
        rig.things.set("k", &2),
        rig.things.update("k", |_| 2).map(drop),
        rig.things.get_or_compute("new", || Ok(2)).map(drop),
    ] {
        assert_eq!(failed.unwrap_err().kind(), ErrorKind::Full);
    }
    assert_eq!(
        (rig.get("k"), rig.get("new"), rig.cache.health().is_healthy()),
        (Some(1), None, false)
    );

    rig.store.heal();
    rig.store.inject(Operation::Publish, Fault::Fail(ErrorKind::Rejected));
    assert_eq!(
        (rig.things.set("k", &3).unwrap_err().kind(), rig.get("k")),
        (ErrorKind::NotAnnounced, Some(3))
    );

    rig.store.heal();
    rig.things.set("text", "seven").unwrap();
    block_on(rig.store.set("data:things:damaged", b"not a record", None)).unwrap();
    for (key, kind) in [("text", ErrorKind::Encoding), ("damaged", ErrorKind::Corrupt)] {
        assert_eq!(rig.things.get::<u32>(key).unwrap_err().kind(), kind);
        assert_eq!(
            rig.things.get_or_compute(key, || Ok::<u32, Error>(0)).unwrap_err().kind(),
            kind
        );
    }
    rig.store.inject(Operation::Read, Fault::Fail(ErrorKind::Unavailable));
    assert!(rig.things.get::<u32>("unread").is_err());
}

#[test]
fn write_behind_goes_by_interval_or_by_size() {
    let rig = Rig::writing(Writes::behind().interval(5).batch_size(3));
    (0..10).for_each(|n| rig.things.set("a", &n).unwrap());
    rig.clock.advance(4 * SECOND);
    assert_eq!(
        (rig.get("a"), rig.stored("a"), rig.cache.health().queued_writes),
        (Some(9), None, 1)
    );
    rig.clock.advance(SECOND);
    wait_until("the interval passes", || rig.cache.health().queued_writes == 0);
    assert_eq!((rig.stored("a"), rig.store.count(Operation::Store)), (Some(9), 1));

    rig.things.set_many([("b", 1), ("c", 1), ("d", 1)]).unwrap();
    wait_until("a batch is full", || rig.stored("d") == Some(1));
}

#[test]
fn write_back_waits_until_the_queue_is_full() {
    let rig = Rig::writing(Writes::back().queue_limit(3).batch_size(1));
    rig.things.set_many([("a", 1), ("b", 1)]).unwrap();
    rig.clock.advance(1000 * SECOND);
    assert_eq!((rig.get("a"), rig.stored("a")), (Some(1), None));
    rig.things.set("c", &1).unwrap();
    wait_until("the oldest is written", || rig.cache.health().queued_writes == 2);
    assert_eq!((rig.stored("a"), rig.stored("b")), (Some(1), None));
    rig.cache.blocking().flush().unwrap();
    assert_eq!(rig.stored("c"), Some(1));
}

#[test]
fn a_full_queue_refuses_and_a_flush_reports_what_it_could_not_write() {
    let rig = Rig::new(|builder| builder.writes(Writes::behind().queue_limit(2)).timeout("50ms"));
    rig.store.inject(Operation::Store, Fault::Fail(ErrorKind::Full));
    rig.things.set_many([("a", 1), ("b:%", 1)]).unwrap();
    assert_eq!(rig.things.set("c", &1).unwrap_err().kind(), ErrorKind::Overloaded);
    rig.things.set("a", &2).unwrap();

    let unwritten = rig.cache.blocking().shutdown().unwrap_err();
    assert_eq!(unwritten.keys().collect::<Vec<_>>(), [("things", "a"), ("things", "b:%")]);
    assert_eq!(Error::from(unwritten).kind(), ErrorKind::Full);
    assert_eq!(
        (rig.things.delete("a").unwrap_err().kind(), rig.get("a")),
        (ErrorKind::ShutDown, Some(2))
    );
    rig.store.heal();
    wait_until("they are retried", || rig.stored("a") == Some(2) && rig.stored("b:%") == Some(1));
}

#[test]
fn a_queued_write_never_revives_a_later_delete_or_clear() {
    let removals = [|things: &BlockingNamespace| things.delete("k"), BlockingNamespace::clear];
    for (remove, in_flight) in
        removals.into_iter().flat_map(|remove| [(remove, false), (remove, true)])
    {
        let rig = Rig::writing(Writes::behind());
        rig.store.inject(Operation::Store, Fault::Stall);
        rig.things.set("k", &1).unwrap();
        if in_flight {
            rig.clock.advance(SECOND);
            wait_until("the write is on its way", || rig.store.stalled() == 1);
        }
        thread::scope(|threads| {
            let removing = threads.spawn(|| remove(&rig.things).unwrap());
            if !in_flight {
                removing.join().unwrap();
            }
            rig.store.heal();
        });
        assert_eq!(rig.get("k"), None);
        rig.cache.blocking().flush().unwrap();
        assert_eq!((rig.get("k"), rig.stored("k")), (None, None));
    }
}

#[test]
fn a_flush_stores_a_write_that_came_while_an_older_one_was_on_its_way() {
    let rig = Rig::writing(Writes::behind());
    rig.store.inject(Operation::Store, Fault::Stall);
    rig.things.set("k", &1).unwrap();
    rig.clock.advance(SECOND);
    wait_until("the write is on its way", || rig.store.stalled() == 1);
    rig.things.set("k", &2).unwrap();
    let flushing = pending(rig.cache.flush());
    rig.store.heal();
    block_on(flushing).unwrap();
    assert_eq!(rig.stored("k"), Some(2));
}

#[test]
fn a_queued_write_is_seen_through_a_shared_tier() {
    let (store, l2) = (TestBackend::new(), TestBackend::new());
    let [writer, reader] = [(); 2]
        .map(|()| on(&l2).source(store.clone()).writes(Writes::back()).build().unwrap().blocking());
    let sees = |value: Option<u8>| {
        wait_until("the reader follows", || reader.namespace("things").get("k").unwrap() == value)
    };
    writer.namespace("things").set("k", &1).unwrap();
    sees(Some(1));
    assert_eq!(store.count(Operation::Store), 0);
    writer.flush().unwrap();
    writer.namespace("things").delete("k").unwrap();
    sees(None);
}

#[test]
fn processes_that_share_only_the_store_hear_of_writes() {
    let rig = Rig::writing(Writes::through());
    for value in 1..4 {
        rig.elsewhere().set("k", &value).unwrap();
        wait_until("the copy is dropped", || rig.get("k") == Some(value));
    }
}

#[test]
fn get_or_compute_reads_through_and_stores_what_it_computes() {
    for writes in strategies() {
        let rig = Rig::writing(writes);
        let computed =
            |key, value: u32| rig.things.get_or_compute(key, || Ok::<_, Error>(value)).unwrap();
        rig.things.set_many([("there", 1), ("deleted", 1)]).unwrap();
        rig.things.delete("deleted").unwrap();
        assert_eq!(
            [computed("there", 2), computed("deleted", 3), computed("new", 4), computed("new", 5)],
            [1, 3, 4, 4]
        );
        assert_eq!(all_keys(&rig.things, "").len(), 3);
        assert_eq!([rig.stored("deleted"), rig.stored("new")], [Some(3), Some(4)]);

        let meanwhile = |key, write: &dyn Fn() -> Result<(), Error>| {
            rig.things.get_or_compute(key, || write().map(|()| 6)).unwrap()
        };
        assert_eq!(meanwhile("set", &|| rig.things.set("set", &7)), 7);
        assert_eq!((meanwhile("gone", &|| rig.things.delete("gone")), rig.get("gone")), (6, None));
    }
}

#[test]
fn refresh_ahead_reloads_a_copy_before_it_expires() {
    let rig = Rig::new(|builder| builder.profile(Profile::LowLatency));
    rig.things.set("k", &1).unwrap();
    assert_eq!(rig.stored("k"), None, "this profile writes behind");
    rig.cache.blocking().flush().unwrap();
    assert_eq!(rig.get("k"), Some(1));
    rig.clock.advance(8 * SECOND);
    rig.store.inject(Operation::Read, Fault::Stall);
    assert_eq!(rig.get("k"), Some(1));
    wait_until("the refresh reads", || rig.store.stalled() == 1);
    rig.clock.advance(2 * SECOND);
    rig.store.heal();
    assert_eq!(rig.get("k"), Some(1));
    assert_eq!((rig.things.stats().misses, rig.things.stats().refreshes), (1, 1));
}

#[test]
fn warm_up_loads_no_more_than_fits() {
    let rig = Rig::new(|builder| builder.memory("400KiB"));
    rig.things.set_many((0..2000).map(|n| (format!("{n:04}"), n))).unwrap();
    assert!((256..1300).contains(&rig.things.warm_up().unwrap()));
}

#[test]
fn a_dropped_cache_still_writes_its_queue() {
    let Rig { store, things, cache, .. } =
        Rig::writing(Writes::behind().interval(Duration::from_secs(3600)));
    things.set("k", &1).unwrap();
    drop((things, cache));
    wait_until("it is written", || block_on(store.exists("data:things:k")).unwrap());
}

#[test]
fn a_failed_clear_loses_no_queued_write() {
    let rig = Rig::writing(Writes::back());
    rig.things.set_many([("k", 1), ("gone", 1)]).unwrap();
    rig.cache.blocking().flush().unwrap();
    rig.things.set("k", &2).unwrap();
    rig.things.delete("gone").unwrap();
    rig.store.inject(Operation::Delete, Fault::Fail(ErrorKind::Locked));
    assert!(rig.things.clear().is_err());
    rig.store.heal();
    rig.cache.blocking().flush().unwrap();
    assert_eq!((rig.stored("k"), rig.stored("gone")), (Some(2), None));
}

#[test]
fn a_computation_is_fenced_by_the_store_and_not_by_copies() {
    let rig = Rig::writing(Writes::through());
    let meanwhile = |key, act: &dyn Fn() -> Result<(), Error>| {
        rig.things.get_or_compute(key, || act().map(|()| 1)).unwrap()
    };
    assert_eq!(
        meanwhile("deleted", &|| block_on(rig.store.delete("data:things:deleted")).map(drop)),
        1
    );
    assert_eq!(meanwhile("evicted", &|| rig.cache.blocking().clear()), 1);
    assert_eq!((rig.stored("deleted"), rig.stored("evicted")), (None, Some(1)));
}

#[test]
fn processes_that_share_only_the_store_compute_once() {
    let (rig, runs) = (Rig::writing(Writes::through()), Runs::default());
    let (other, leases) = (rig.store.peer(), |store: &TestBackend| store.count(Operation::Lease));
    let second = patient().source(other.clone()).build().unwrap().blocking().namespace("things");
    thread::scope(|threads| {
        let first = rig.things.get_or_compute("k", || {
            threads.spawn(|| {
                assert_eq!(second.get_or_compute("k", || Ok::<_, Error>(runs.next())).unwrap(), 1)
            });
            wait_until("the other asks again", || leases(&other) > 1);
            Ok::<_, Error>(runs.next())
        });
        assert_eq!(first.unwrap(), 1);
    });
}

#[test]
fn a_computation_does_not_revive_what_another_process_has_queued_for_deletion() {
    let (store, l2) = (TestBackend::new(), TestBackend::new());
    let open = || on(&l2).source(store.clone()).writes(Writes::back()).build().unwrap().blocking();
    let deleter = open();
    deleter.namespace("things").set("k", &1).unwrap();
    deleter.flush().unwrap();
    deleter.namespace("things").delete("k").unwrap();
    assert_eq!(open().namespace("things").get_or_compute("k", || Ok::<_, Error>(7)).unwrap(), 7);
}

#[test]
fn a_computation_over_a_queued_delete_runs_once_and_loses_to_a_write() {
    let (store, l2) = (TestBackend::new(), TestBackend::new());
    let open =
        |writes| on(&l2).source(store.clone()).writes(writes).longest_wait(60).build().unwrap();
    let (deleter, one, other) =
        (open(Writes::back()), open(Writes::back()), open(Writes::through()));
    let (deletes, one, other) = (
        deleter.blocking().namespace("things"),
        one.namespace("things"),
        other.namespace("things"),
    );
    deletes.set_many([("once", 1), ("fenced", 1)]).unwrap();
    deleter.blocking().flush().unwrap();
    deletes.delete_many(["once", "fenced"]).unwrap();

    let runs = Runs::default();
    let compute = |things: &Namespace, key, meanwhile: &dyn Fn()| {
        let body = || {
            runs.next();
            meanwhile();
            Ok::<_, Error>(7)
        };
        things.blocking().get_or_compute(key, body).unwrap()
    };
    thread::scope(|scope| {
        let (leases, rival) = (|| store.count(Operation::Lease), OnceCell::new());
        let start_a_rival = || {
            let before = leases();
            rival.get_or_init(|| scope.spawn(|| compute(&other, "once", &|| ())));
            wait_until("the rival asks for the lease", || leases() > before);
        };
        assert_eq!(compute(&one, "once", &start_a_rival), 7);
        assert_eq!(rival.into_inner().unwrap().join().unwrap(), 7);
    });
    assert_eq!(runs.count(), 1);
    assert_eq!(compute(&one, "fenced", &|| other.blocking().set("fenced", &9).unwrap()), 9);
}

#[test]
fn shutdown_says_if_other_processes_have_not_been_told() {
    let l2 = TestBackend::new();
    let rig =
        Rig::new(|builder| builder.backend(l2.clone()).writes(Writes::behind()).timeout("200ms"));
    l2.fail();
    rig.things.set("k", &1).unwrap();
    let unwritten = rig.cache.blocking().shutdown().unwrap_err();
    assert_eq!(
        (unwritten.keys().len(), unwritten.cause().kind(), rig.stored("k")),
        (0, ErrorKind::NotAnnounced, Some(1))
    );
}
