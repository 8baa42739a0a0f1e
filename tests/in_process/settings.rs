//! The builder, the registry and test scopes.

use cachekit::{
    Cache, ErrorKind, Writes, cache,
    testing::{Scope, TestBackend},
};
use cachekit_tests::logs;

use crate::support::Runs;

#[test]
fn a_bad_setting_is_named_and_shows_no_secret() {
    let builder = Cache::builder;
    for (builder, setting) in [
        (builder().ttl("5 parsecs"), "ttl"),
        (builder().ttl("redis://:hunter2@127.0.0.1"), "ttl"),
        (builder().ttl("5M"), "ttl"),
        (builder().memory("lots"), "memory"),
        (builder().memory("-1MiB"), "memory"),
        (builder().max_value_size("513MiB"), "max_value_size"),
        (builder().key_prefix("{a}"), "key_prefix"),
        (builder().lease(0), "lease"),
        (builder().longest_wait("forever"), "longest_wait"),
        (builder().timeout("10ms").min_timeout("1s"), "min_timeout"),
        (builder().max_in_flight(0), "max_in_flight"),
        (builder().master_key("hunter2"), "master_key"),
        (builder().master_key("hunter2z".repeat(8)), "master_key"),
        (builder().previous_master_keys(["ab".repeat(32)]), "master_key"),
        (builder().require_tls(true), "require_tls"),
        (builder().redis("redis://:hunter2@127.0.0.1").require_tls(true), "require_tls"),
        (builder().redis("redis://:hunter2@127.0.0.1:port"), "redis"),
        (builder().redis("http://:hunter2@127.0.0.1"), "redis"),
        (builder().source(TestBackend::new()).source(TestBackend::new()), "source"),
        (builder().writes(Writes::back()), "writes"),
        (builder().source(TestBackend::new()).writes(Writes::back().interval(1)), "interval"),
        (
            builder().source(TestBackend::new()).writes(Writes::through().batch_size(1)),
            "batch_size",
        ),
        (
            builder().source(TestBackend::new()).writes(Writes::behind().queue_limit(0)),
            "queue_limit",
        ),
        (builder().source(TestBackend::new()).refresh_ahead(f64::NAN), "refresh_ahead"),
        (builder().refresh_ahead(0.5), "refresh_ahead"),
        (builder().warm_up("users"), "warm_up"),
        (builder().local_copies(false), "local_copies"),
        (builder().namespace_ttl("users", "soon"), "namespace_ttl"),
    ] {
        let debugged = format!("{builder:?}");
        let error = builder.build().unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().to_lowercase().contains(setting),
            "{setting}: {error}"
        );
        assert!(!format!("{debugged} {error:?}").contains("hunter2"), "{error:?}");
    }
}

#[test]
fn a_function_starts_caching_once_its_cache_is_registered() {
    #[cache(cache = "late", skip(runs))]
    fn latecomer(runs: &Runs) -> usize {
        runs.next()
    }
    logs::start();
    let runs = Runs::default();
    assert_eq!([latecomer(&runs), latecomer(&runs)], [1, 2]);
    assert_eq!(logs::containing("latecomer runs uncached").len(), 1);
    assert_eq!(latecomer_entry().invalidate().unwrap_err().kind(), ErrorKind::NotRegistered);
    assert_eq!(cachekit::named("late").unwrap_err().kind(), ErrorKind::NotRegistered);
    let named_by_check = || {
        cachekit::check().is_err_and(|error| error.to_string().contains("settings::latecomer ("))
    };
    assert!(named_by_check());

    cachekit::register("late", Cache::builder().build().unwrap()).unwrap();
    assert_eq!([latecomer(&runs), latecomer(&runs)], [3, 3]);
    assert!(!named_by_check());
    cachekit::named("late").unwrap().blocking().clear().unwrap();
    assert_eq!(latecomer(&runs), 4);
    let again = cachekit::register("late", Cache::builder().build().unwrap());
    assert_eq!(again.unwrap_err().kind(), ErrorKind::AlreadyRegistered);
}

#[test]
fn the_default_cache_cannot_be_replaced_once_in_use() {
    cachekit::default_cache();
    let late = cachekit::register("default", Cache::builder().build().unwrap());
    assert_eq!(late.unwrap_err().kind(), ErrorKind::AlreadyRegistered);
}

#[test]
fn scopes_are_separate_and_nest() {
    #[cache::secure(cache = "any name", skip(runs))]
    fn counted(runs: &Runs) -> usize {
        runs.next()
    }
    let runs = Runs::default();
    let twice = || [counted(&runs), counted(&runs)];
    let _outer = Scope::new().enter();
    assert_eq!(twice(), [1, 1]);
    {
        let _inner = Scope::new().enter();
        assert_eq!(twice(), [2, 2]);
        let _none = Scope::disabled().enter();
        assert_eq!(twice(), [3, 4]);
        counted_entry().set(9).unwrap();
        assert_eq!(counted_entry().peek().unwrap(), None);
    }
    assert_eq!(twice(), [1, 1]);
    cachekit::check().unwrap();
}
