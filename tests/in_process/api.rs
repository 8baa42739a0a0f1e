//! What programs may rely on in the public types, beyond their methods.

use std::{error::Error as _, fmt::Debug, hash::Hash, io, sync::Arc, time::Duration};

use cachekit::{
    backend::{self, Backend, MemoryBackend, RedbBackend, SqliteBackend, conformance},
    events, stats, testing, *,
};
use serde::{Deserialize, Serialize, Serializer, ser};

use crate::support::with_clock;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// Neither `Clone`, `Debug`, `Send` nor `Sync`.
struct Bare(#[expect(dead_code, reason = "it only takes traits away")] *const ());

/// Fails to compile unless each type has the traits.
macro_rules! have {
    ([$($traits:tt)*]: $($ty:ty),* $(,)?) => {
        const _: () = {
            const fn has<T: Debug + Unpin + 'static + $($traits)*>() {}
            $(has::<$ty>();)*
        };
    };
}

have!([Clone + Send + Sync]:
    Cache, BlockingCache, Namespace, BlockingNamespace, FunctionCache, BlockingFunctionCache,
    Entry<Result<u8, Bare>>, BlockingEntry<Result<u8, Bare>>, ValueEntry<Bare>, BlockingValueEntry<Bare>,
    Health, Writes, RedisConfig, events::Route, events::SinkHealth,
    testing::Scope, testing::TestBackend, testing::TestClock,
    MemoryBackend, SqliteBackend, RedbBackend, backend::RedisBackend, backend::PostgresBackend,
    backend::Bloom, backend::PostgresConfig, backend::SqliteOptions, backend::RedbOptions,
    backend::Watcher, conformance::Report,
);
have!([Clone + Eq + Send + Sync]:
    Snapshot, Stats, stats::CacheStats, stats::FunctionStats, stats::NamespaceStats, stats::TierStats,
    stats::Usage, stats::Errors, stats::Histogram, stats::Occupancy,
    events::Event, events::Fault, events::Payload,
    backend::Stored, backend::Stamped, backend::Acquired, backend::Ended, backend::Page,
);
have!([Copy + Eq + Hash + Send + Sync]:
    ErrorKind, BreakerState, Eviction, Format, Profile, Ttl, backend::Token,
    events::Kind, events::Scope, events::Encoding, testing::Fault, testing::Operation,
);
have!([std::error::Error + Clone + Send + Sync]: Error, Unwritten);
have!([Send + Sync]: MetricsFeed, events::Receiver, events::JsonLines, events::RedisStream);
have!([Send]: CacheBuilder, events::RabbitMq);

#[tokio::test]
async fn a_pointer_to_a_backend_keeps_its_capabilities() {
    let boxed: Box<dyn Backend> = Box::new(MemoryBackend::new());
    let shared: Arc<dyn Backend> = Arc::new(boxed);
    assert!(shared.leases().is_some() && shared.channel().is_some() && shared.scanner().is_some());
    let cache = Cache::builder().source(shared.clone()).build().unwrap();
    cache.namespace("things").set("a", &1).await.unwrap();
    assert!(shared.exists("data:things:a").await.unwrap());
}

#[test]
fn an_error_keeps_its_cause_through_every_layer() {
    let folder = tempfile::tempdir().unwrap();
    let missing = folder.path().join("missing").join("file");
    let sink = events::JsonLines::new(&missing);
    let builders = [
        Cache::builder().sink("log", sink, events::Route::all()),
        Cache::builder().redis(RedisConfig::new("rediss://127.0.0.1").ca_file(&missing)),
    ];
    for builder in builders {
        let error = builder.build().unwrap_err();
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        assert_eq!(cause.map(io::Error::kind), Some(io::ErrorKind::NotFound), "{error}");
    }

    #[derive(Clone, Deserialize)]
    struct Unwritable;
    impl Serialize for Unwritable {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(ser::Error::custom("the reason"))
        }
    }
    let things = Cache::builder().build().unwrap().blocking().namespace("things");
    let error = things.set("a", &Unwritable).unwrap_err();
    assert!(!error.to_string().contains("the reason"), "{error}");
    assert_eq!(error.source().unwrap().to_string(), "the reason");
}

/// The macro cannot call the runtime, so each reads durations itself.
#[test]
fn the_attribute_and_the_builder_read_durations_alike() {
    macro_rules! agree {
        ($($text:literal),*) => {$({
            #[cache(ttl = $text)]
            fn one() -> u8 { 1 }

            let (clock, _scope) = with_clock();
            let built = Cache::builder().ttl($text).clock(&clock).build().unwrap().blocking().namespace("n");
            built.set("k", &one()).unwrap();
            let left = match built.ttl("k").unwrap() {
                Some(Ttl::For(left)) => left,
                _ => CENTURY,
            };
            clock.advance(left - left / 100);
            assert!(one_entry().peek().unwrap().is_some(), $text);
            clock.advance(left / 100);
            assert_eq!(one_entry().peek().unwrap().is_some(), built.exists("k").unwrap(), $text);
        })*};
    }
    agree!("250ms", "90", "1h30m", " 2 days ", "1month", "forever");
}
