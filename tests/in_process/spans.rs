//! Spans and log lines. Each test has a process of its own, and so the global subscriber.

use std::{io, sync::Arc};

use cachekit::{
    BreakerState, Cache, ErrorKind, Writes, cache,
    testing::{Fault, Operation, TestBackend, TestClock},
};
use parking_lot::Mutex;
use serde::{Serialize, Serializer, ser::Error};
use tracing::{Instrument, Level, info, info_span};
use tracing_subscriber::fmt::format::FmtSpan;

use crate::support::{
    Gate, SECOND, block_on, enter, is_alone, on, patient, pending, wait_until, with_clock,
};

/// Every span and event, each on a line that starts with the spans around it.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<String>>);

impl Log {
    /// `None` once the test has passed in another process.
    fn alone(test: &str, level: Level) -> Option<Self> {
        is_alone(&format!("spans::{test}")).then(|| {
            let log = Self::default();
            let writer = log.clone();
            let format = tracing_subscriber::fmt().without_time().with_ansi(false);
            let all = format.with_max_level(level).with_span_events(FmtSpan::NEW);
            all.with_writer(move || writer.clone()).init();
            log
        })
    }

    fn with(&self, text: &str) -> Vec<String> {
        self.0.lock().lines().filter(|line| line.contains(text)).map(String::from).collect()
    }

    #[track_caller]
    fn expect(&self, count: usize, text: &str) {
        assert_eq!(self.with(text).len(), count, "{text} in\n{}", self.0.lock());
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().push_str(&String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cache(name = "f", tags("tag-{argument}"), ttl = 1, stale_while_revalidate = 60)]
fn talkative(argument: &str) -> String {
    info!(target: "app", "computing");
    format!("value-{argument}")
}

#[cache(l1 = false)]
fn shared(id: u32) -> u32 {
    id
}

const MISS: &str = r#"caller:miss{namespace="default" function="f"}"#;

#[test]
fn a_miss_nests_under_its_caller_and_a_hit_has_no_span() {
    let name = "a_miss_nests_under_its_caller_and_a_hit_has_no_span";
    let Some(log) = Log::alone(name, Level::DEBUG) else { return };
    let _scope = enter(on(&TestBackend::new()).clock(&TestClock::new()));
    let _caller = info_span!("caller").entered();
    talkative("a");
    log.expect(1, &format!("{MISS}:body{{entries=1}}: app: computing"));
    for operation in ["read", "lease", "write"] {
        log.expect(1, &format!(r#"{MISS}:tier{{tier="l2" operation="{operation}"}}"#));
    }
    let lines = log.with("").len();
    talkative("a");
    log.expect(lines, "");
    talkative_entry("a").invalidate().unwrap();
    log.expect(1, r#"caller:invalidate{targets=1}:tier{tier="l2" operation="delete"}"#);
    assert!(log.with("cachekit").iter().all(|line| line.starts_with("DEBUG")));
}

#[test]
fn an_async_body_is_in_its_span_only_while_it_is_polled() {
    #[cache(name = "f", skip(gate))]
    async fn gated(gate: &Gate) {
        gate.pass().await;
        info!(target: "app", "computing");
    }
    let name = "an_async_body_is_in_its_span_only_while_it_is_polled";
    let Some(log) = Log::alone(name, Level::DEBUG) else { return };
    let (_scope, gate) = (with_clock(), Gate::closed());
    let call = pending(gated(&gate).instrument(info_span!("caller")));
    info!(target: "app", "meanwhile");
    gate.admit(1);
    block_on(call);
    log.expect(1, "INFO app: meanwhile");
    log.expect(1, &format!("{MISS}:body{{entries=1}}: app: computing"));
}

#[test]
fn above_debug_a_body_and_its_refresh_run_in_the_callers_span() {
    let name = "above_debug_a_body_and_its_refresh_run_in_the_callers_span";
    let Some(log) = Log::alone(name, Level::INFO) else { return };
    let (clock, _scope) = with_clock();
    let _caller = info_span!("caller").entered();
    talkative("a");
    clock.advance(2 * SECOND);
    talkative("a");
    wait_until("the refresh runs", || log.with("computing").len() == 2);
    log.expect(2, "INFO caller: app: computing");
    assert_eq!(talkative_cache().stats().refreshes, 1);
}

#[test]
fn nothing_holds_an_argument_key_tag_value_or_password() {
    struct Telltale;
    impl Serialize for Telltale {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(S::Error::custom("cannot write SECRET"))
        }
    }
    #[cache]
    fn refused(_argument: Telltale) {}
    let name = "nothing_holds_an_argument_key_tag_value_or_password";
    let Some(log) = Log::alone(name, Level::TRACE) else { return };
    let l2 = TestBackend::new();
    let _scope = enter(on(&l2).source(TestBackend::new()));
    let cache = cachekit::default_cache().blocking();
    talkative("SECRET");
    refused(Telltale);
    cache.namespace("keys").set("SECRET", &"SECRET".to_owned()).unwrap();
    cache.namespace("keys").get::<String>("SECRET").unwrap();
    l2.fail();
    cache.invalidate_tag("tag-SECRET").unwrap_err();
    talkative("SECRET");
    let key = talkative_entry("SECRET").key().unwrap();

    let folder = tempfile::tempdir().unwrap();
    let url = format!("unix://{}/absent.sock?pass=SECRET", folder.path().display());
    let _redis = enter(Cache::builder().redis(url));
    talkative("SECRET");
    for shown in ["absent.sock", "key was refused", "invalidate{", r#"tier="source""#, "body{"] {
        wait_until(shown, || !log.with(shown).is_empty());
    }
    log.expect(0, "SECRET");
    log.expect(0, key.rsplit(':').next().unwrap());
}

#[test]
fn a_flapping_l2_is_logged_once_a_minute() {
    let Some(log) = Log::alone("a_flapping_l2_is_logged_once_a_minute", Level::INFO) else {
        return;
    };
    let (l2, clock) = (TestBackend::new(), TestClock::new());
    let _scope = enter(on(&l2).clock(&clock));
    let flap = || {
        l2.inject(Operation::Read, Fault::Fail(ErrorKind::Unavailable));
        (0..5).for_each(|id| assert_eq!(shared(id), id));
        assert_ne!(cachekit::default_cache().health().breaker, BreakerState::Closed);
        l2.heal();
        // Any answer closes the breaker, and a `minimal` function does not wait for a probe.
        #[cache::minimal(l1 = false)]
        fn unguarded() {}
        unguarded();
    };
    (0..3).for_each(|_| flap());
    ["L2 fault", "breaker opened", "breaker closed"].iter().for_each(|it| log.expect(1, it));
    clock.advance(60 * SECOND);
    flap();
    assert!(log.with("L2 fault")[1].ends_with("suppressed=14"));
    assert!(log.with("breaker opened")[1].ends_with("suppressed=2"));
}

#[test]
fn failing_writes_and_typed_keys_are_logged_once_a_minute() {
    let name = "failing_writes_and_typed_keys_are_logged_once_a_minute";
    let Some(log) = Log::alone(name, Level::INFO) else { return };
    let (store, clock) = (TestBackend::new(), TestClock::new());
    let writes = Writes::behind().batch_size(1);
    let cache = patient().source(store.clone()).writes(writes).clock(&clock).build().unwrap();
    for _outage in 0..3 {
        store.inject(Operation::Store, Fault::Fail(ErrorKind::Full));
        cache.blocking().namespace("things").set("key", &1).unwrap();
        wait_until("the write fails", || cache.health().to_string().contains("latest write"));
        store.heal();
        wait_until("the write lands", || cache.health().queued_writes == 0);
    }
    log.expect(1, "queued writes failed");

    let cache = Cache::builder().clock(&clock).build().unwrap().blocking();
    for namespace in 0..4 {
        clock.advance(20 * SECOND);
        let keys = cache.namespace(&namespace.to_string());
        keys.set("key", &1).unwrap();
        assert_eq!(keys.get::<String>("key").unwrap(), None);
    }
    log.expect(2, "was ignored");
    log.expect(1, "suppressed=2");
}
