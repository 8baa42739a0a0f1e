//! What is reported, as a receiver sees it.

use std::time::{Duration, UNIX_EPOCH};

use cachekit::{
    BreakerState, Cache, CacheBuilder, ErrorKind, Writes,
    backend::MemoryBackend,
    cache,
    events::{Event, Kind, Kind::*, Receiver, Route, Scope as Cleared},
    testing::{self, Operation, Scope, ScopeGuard, TestBackend, TestClock},
};
use cachekit_testbed::PATIENCE;

use crate::support::{SECOND, block_on, on, patient, pending, wait_until};

#[cache(namespace = "users", ttl = 10, tags("user:{name}"))]
fn greeting(name: &str) -> String {
    format!("Hello, {name}")
}

#[cache::secure(tags("user:{name}"))]
fn secret(name: &str) -> String {
    format!("the secret of {name}")
}

#[cache::local(ttl = 10)]
fn here(n: u32) -> u32 {
    n
}

fn watch(builder: CacheBuilder, route: Route) -> (Cache, Receiver, ScopeGuard) {
    let cache = builder.build().unwrap();
    let events = cache.subscribe(route).unwrap();
    (cache.clone(), events, Scope::with(cache).enter())
}

fn taken(events: &Receiver) -> Vec<Event> {
    std::iter::from_fn(|| events.try_recv()).collect()
}

fn kinds(events: &Receiver) -> Vec<Kind> {
    taken(events).iter().map(|event| event.kind).collect()
}

#[test]
fn a_function_reports_its_storage_key_and_no_argument() {
    for builder in [Cache::builder(), on(&TestBackend::new())] {
        let (_cache, events, _scope) = watch(builder, Route::all());
        greeting("ada");
        greeting("ada");
        greeting_entry("ada").set("Hi".to_owned()).unwrap();
        greeting_entry("ada").invalidate().unwrap();
        greeting("ada");
        let seen = taken(&events);
        let kinds: Vec<_> = seen.iter().map(|event| event.kind).collect();
        assert_eq!(kinds, [Inserted, Updated, Deleted, Inserted]);
        for event in seen {
            assert_eq!(event.key.as_deref(), Some(&*greeting_entry("ada").key().unwrap()));
            assert_eq!(event.namespace.as_deref(), Some("users"));
            assert!(event.function.unwrap().ends_with("greeting"));
            assert_eq!(event.payload, None);
        }
    }
}

#[test]
fn the_typed_api_reports_alike_on_every_topology() {
    let source = |builder: CacheBuilder| builder.timeout("60s").source(MemoryBackend::new());
    let builders = [
        Cache::builder(),
        on(&TestBackend::new()),
        source(Cache::builder()),
        source(Cache::builder()).writes(Writes::back()),
        source(on(&TestBackend::new())).writes(Writes::back()),
    ];
    for (place, builder) in builders.into_iter().enumerate() {
        let (cache, events, _scope) = watch(builder, Route::all().payloads(100));
        let keys = cache.blocking().namespace("n");
        // A first read waits for the subscription to L2.
        assert_eq!(keys.get::<u8>("a b").unwrap(), None);
        keys.set("a b", &1).unwrap();
        cache.blocking().flush().unwrap();
        keys.set("a b", &2).unwrap();
        assert_eq!(keys.get::<u8>("a b").unwrap(), Some(2));
        keys.update("a b", |old: Option<u8>| old.unwrap() + 1).unwrap();
        keys.delete("a b").unwrap();
        keys.get_or_compute("a b", || Ok::<_, cachekit::Error>(4)).unwrap();
        keys.clear().unwrap();
        keys.set("a b", &5).unwrap();

        let seen = taken(&events);
        let value = |event: &Event| Some(event.payload.clone()?.bytes?[0]);
        let story: Vec<_> = seen.iter().map(|event| (event.kind, value(event))).collect();
        let expected = [
            (Inserted, Some(1)),
            (Updated, Some(2)),
            (Updated, Some(3)),
            (Deleted, None),
            (Inserted, Some(4)),
            (Kind::Cleared, None),
            (Inserted, Some(5)),
        ];
        assert_eq!(story, expected, "topology {place}");
        assert!(seen.iter().all(|it| it.kind == Kind::Cleared || it.key == Some("a b".into())));
    }
}

#[test]
fn another_process_entry_is_known_once_it_has_been_read() {
    let l2 = TestBackend::new();
    let other = on(&l2.peer()).build().unwrap().blocking().namespace("n");
    other.set_many([("read", 1), ("unread", 1)]).unwrap();
    let (cache, events, _scope) = watch(on(&l2), Route::all());
    let keys = cache.blocking().namespace("n");
    assert_eq!(keys.get::<u8>("read").unwrap(), Some(1));
    keys.set("read", &2).unwrap();
    keys.set("unread", &2).unwrap();
    assert_eq!(kinds(&events), [Updated, Inserted]);
}

#[test]
fn an_entry_expires_once_with_nobody_reading_it() {
    let clock = TestClock::new();
    let (cache, events, _scope) =
        watch(Cache::builder().clock(&clock).ttl(20), Route::all().kinds([Expired]));
    greeting("kept");
    here(1);
    greeting("invalidated");
    cache.blocking().invalidate_tag("user:invalidated").unwrap();
    cache.blocking().namespace("n").set("last", &1).unwrap();
    let next = || events.recv_timeout(PATIENCE).unwrap().key.unwrap().to_string();

    clock.advance(10 * SECOND);
    assert_eq!(
        [next(), next()],
        [greeting_entry("kept").key(), here_entry(1).key()].map(Result::unwrap)
    );
    clock.advance(10 * SECOND);
    assert_eq!(next(), "last");
    assert_eq!(kinds(&events), []);
}

#[test]
fn an_expiry_comes_ahead_of_the_next_insert() {
    let clock = TestClock::new();
    let (_cache, events, _scope) = watch(Cache::builder().clock(&clock), Route::all());
    greeting("ada");
    clock.advance(10 * SECOND);
    greeting("ada");
    assert_eq!(kinds(&events), [Inserted, Expired, Inserted]);
}

#[test]
fn clears_name_their_scope_and_a_route_keeps_to_its_namespaces() {
    let (cache, events, _scope) = watch(Cache::builder(), Route::all().namespace("users"));
    let cache = cache.blocking();
    here(1);
    cache.clear_namespace("other").unwrap();
    greeting_cache().clear().unwrap();
    cache.clear_namespace("users").unwrap();
    cache.invalidate_tag("user:ada").unwrap();
    cache.clear().unwrap();
    let seen = taken(&events);
    let scopes = [Cleared::Function, Cleared::Namespace, Cleared::Tag, Cleared::Cache].map(Some);
    assert_eq!(seen.iter().map(|event| event.scope).collect::<Vec<_>>(), scopes);
    assert_eq!(seen[2].tag.as_deref(), Some("user:ada"));
}

#[test]
fn nothing_secure_is_reported() {
    let builder = Cache::builder().master_key("ab".repeat(32));
    let (cache, events, _scope) = watch(builder, Route::all().payloads("1MiB"));
    secret("grace");
    secret_entry("grace").set("grace again".to_owned()).unwrap();
    cache.blocking().invalidate_tag("user:grace").unwrap();
    let seen = taken(&events);
    assert_eq!(seen.len(), 3);
    assert!(seen.iter().all(|it| it.payload.is_none() && !format!("{it:?}").contains("grace")));
}

#[test]
fn each_route_has_its_own_limit_on_payloads() {
    let (cache, large, _scope) = watch(Cache::builder(), Route::all().payloads(4));
    let [small, none] =
        [Route::all().payloads(3), Route::all()].map(|it| cache.subscribe(it).unwrap());
    cache.blocking().namespace("n").set_bytes("k", b"four").unwrap();
    let payload =
        |events: Receiver| events.try_recv().unwrap().payload.map(|it| (it.size, it.bytes));
    assert_eq!(payload(large), Some((4, Some(b"four"[..].into()))));
    assert_eq!(payload(small), Some((4, None)));
    assert_eq!(payload(none), None);
}

#[test]
fn hits_and_misses_come_only_on_request() {
    let reads = || Route::all().kinds([Hit, Miss]);
    let refusal = Cache::builder().build().unwrap().subscribe(reads()).unwrap_err();
    assert!(refusal.to_string().contains("read_events"), "{refusal}");

    let (cache, events, _scope) = watch(Cache::builder().read_events(true), reads());
    let keys = cache.blocking().namespace("n");
    for _ in 0..2 {
        greeting("ada");
        here(1);
        keys.get::<u8>("k").unwrap();
        keys.set("k", &1).unwrap();
    }
    assert_eq!(kinds(&events), [Miss, Miss, Miss, Hit, Hit, Hit]);
}

#[test]
fn faults_and_the_breaker_are_reported() {
    let (l2, clock) = (TestBackend::new(), TestClock::new());
    let (cache, faults, _scope) = watch(on(&l2).clock(&clock), Route::all().kinds([Fault]));
    let breaker = cache.subscribe(Route::all().kinds([Breaker])).unwrap();
    greeting("first");
    l2.fail();
    for name in 0..10 {
        greeting(&name.to_string());
    }
    let first = faults.try_recv().unwrap();
    assert_eq!(first.key.as_deref(), Some(&*greeting_entry("0").key().unwrap()));
    assert_eq!(first.fault.unwrap().kind, ErrorKind::Unavailable);
    assert!(
        taken(&faults).pop().unwrap().to_json().contains(r#""error":"breaker_open","message":"#)
    );
    let opened = breaker.recv_timeout(PATIENCE).unwrap().to_json();
    assert!(opened.ends_with(r#""kind":"breaker","breaker":"open","tier":1}"#), "{opened}");

    l2.heal();
    wait_until("the breaker has closed", || {
        clock.advance(SECOND);
        breaker.try_recv().is_some_and(|event| event.breaker == Some(BreakerState::Closed))
    });
}

#[test]
fn a_write_that_the_source_refuses_is_only_a_fault() {
    let store = TestBackend::new();
    let (cache, events, _scope) = watch(patient().source(store.clone()), Route::all());
    store.fail();
    cache.blocking().namespace("n").set("k", &1).unwrap_err();
    let seen = taken(&events).into_iter().filter(|event| event.kind != Breaker);
    assert_eq!(seen.map(|it| (it.kind, it.key)).collect::<Vec<_>>(), [(Fault, Some("k".into()))]);
}

#[test]
fn a_full_receiver_drops_new_events_and_counts_them() {
    let (cache, few, _scope) = watch(Cache::builder(), Route::all().queue_limit(2));
    let small = cache.subscribe(Route::all().payloads("1KiB").queue_size("2KiB")).unwrap();
    for key in ["a", "b", "c"] {
        cache.blocking().namespace("n").set_bytes(key, &[0; 1000]).unwrap();
    }
    assert_eq!((few.dropped(), small.dropped()), (1, 2));
    assert_eq!(few.try_recv().unwrap().key.as_deref(), Some("a"));
    drop(small);
    assert_eq!(cache.health().dropped_events, 3);
    let snapshot = cache.snapshot();
    assert!(snapshot.to_string().contains("3 events dropped"), "{snapshot}");
    assert!(
        snapshot.to_prometheus().contains("cachekit_dropped_events_total{cache=\"default\"} 3\n")
    );
    let json: serde_json::Value = serde_json::from_str(&snapshot.to_json()).unwrap();
    assert_eq!(json["caches"][0]["dropped_events"], 3);
}

#[test]
fn a_receiver_wakes_for_an_event_and_ends_with_its_cache() {
    let cache = Cache::builder().build().unwrap();
    let events = cache.subscribe(Route::all()).unwrap();
    assert_eq!(events.recv_timeout(Duration::from_millis(1)), None);
    let next = pending(events.recv());
    let clearer = std::thread::spawn(move || cache.blocking().clear().unwrap());
    assert_eq!(block_on(next).unwrap().kind, Kind::Cleared);
    assert_eq!(events.recv_timeout(Duration::MAX), None);
    clearer.join().unwrap();
}

#[test]
fn the_json_form_is_pinned() {
    let (cache, events, _scope) = watch(Cache::builder().node("web-1"), Route::all().payloads(9));
    let cache = cache.blocking();
    cache.namespace("orders").set("17", &42).unwrap();
    cache.namespace("a\"\n").delete("\\\r\u{2028}").unwrap();
    cache.invalidate_tag("t").unwrap();
    let lines = taken(&events).into_iter().map(|mut event| {
        event.time = UNIX_EPOCH + Duration::from_micros(1_800_000_000_000_123);
        event.to_json()
    });
    let start = r#"{"v":1,"time":"2027-01-15T08:00:00.000123Z","node":"web-1","sequence":"#;
    let expected = [
        r#"1,"kind":"inserted","namespace":"orders","key":"17","payload":{"encoding":"message_pack","size":1,"base64":"Kg=="}}"#,
        r#"2,"kind":"deleted","namespace":"a\"\n","key":"\\\r\u2028"}"#,
        r#"3,"kind":"cleared","scope":"tag","tag":"t"}"#,
    ]
    .map(|rest| format!("{start}{rest}"));
    assert_eq!(lines.collect::<Vec<_>>(), expected);
    assert!(include_str!("../../docs/events.md").contains(&expected[0]));
}

#[test]
fn a_result_that_is_stored_nowhere_is_no_insert() {
    let l2 = TestBackend::new();
    let (_cache, events, _scope) = watch(on(&l2).master_key("ab".repeat(32)), Route::all());
    l2.inject(Operation::Read, testing::Fault::Fail(ErrorKind::Rejected));
    secret("a");
    assert_eq!(kinds(&events), [Kind::Fault]);
}

#[test]
fn a_sink_that_hangs_is_a_problem_once_it_loses_events() {
    struct Hung(std::sync::mpsc::Receiver<()>);
    impl cachekit::events::Sink for Hung {
        fn write(&mut self, _: &[Event]) -> Result<(), cachekit::Error> {
            assert!(self.0.recv().is_err(), "it is only ever released by the test's end");
            Ok(())
        }
    }
    let (_hold, held) = std::sync::mpsc::channel();
    let cache =
        Cache::builder().sink("audit", Hung(held), Route::all().queue_limit(2)).build().unwrap();
    cache.blocking().namespace("things").set_many((0..5).map(|n| (n.to_string(), n))).unwrap();
    assert!(
        cache.health().to_string().contains("\"audit\" is behind, and has lost 3 events"),
        "{}",
        cache.health()
    );
}
