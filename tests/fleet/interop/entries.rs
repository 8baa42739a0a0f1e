//! One entry: its key, its bytes and its lifetime.

use std::time::Duration;

use cachekit::{
    Cache,
    backend::{Backend, MemoryBackend},
    cache,
    testing::{Scope, TestBackend, TestClock},
};
use futures_lite::future::block_on;

use super::{stock, stock_cache, stock_entry};
use crate::support::{Peer, builder, eventually};

const MINUTE: Duration = Duration::from_secs(60);

/// The same operation, with other types.
#[cache(interop = "stock", namespace = "depot")]
async fn wide_stock(id: f64) -> u64 {
    100
}

/// Writes as another language would.
fn plant(l2: &TestBackend, id: u32, bytes: &[u8], ttl: Option<Duration>) {
    block_on(l2.set(&stock_entry(id).key().unwrap(), bytes, ttl)).unwrap();
}

#[test]
fn an_invalidation_reaches_every_call_with_that_key() {
    let l2 = TestBackend::new();
    let [here, there] = [(); 2].map(|()| Peer::with(builder().backend(l2.peer())));
    let wide = |peer: &Peer| peer.run(|| block_on(wide_stock(1.0)));
    assert_eq!((here.run(|| stock(1, &|| 5)), wide(&here), wide(&there)), (5, 5, 5));
    let key = here.run(|| stock_entry(1).key()).unwrap();
    assert_eq!(block_on(l2.get(&key)).unwrap().unwrap().bytes, [5]);

    here.run(|| stock_entry(1).set(6)).unwrap();
    assert_eq!(wide(&here), 6);
    eventually("the other process follows", || wide(&there) == 6);
    here.run(|| stock_entry(1).invalidate()).unwrap();
    assert_eq!(wide(&here), 100);
}

#[test]
fn arguments_with_different_keys_share_no_decoded_result() {
    #[cache(interop = "echo", namespace = "depot")]
    fn echo(value: serde_json::Value) -> String {
        value.to_string()
    }

    let _scope = Scope::new().enter();
    let values = serde_json::json!([1, "1", [1], 1.5, true, null, {"1": 1}]);
    for value in [values.as_array().unwrap(); 2].into_iter().flatten() {
        assert_eq!(echo(value.clone()), value.to_string());
    }
    assert_eq!(echo_cache().stats().misses, 7);
}

#[test]
fn a_copy_ends_with_the_entry_or_with_the_functions_ttl() {
    let clock = TestClock::new();
    let l2 = TestBackend::with_clock(&clock);
    let peer = Peer::with(builder().backend(l2.clone()).clock(&clock).ttl(10 * MINUTE));
    peer.run(|| {
        let lifetimes = [Some(2 * MINUTE), Some(60 * MINUTE), None];
        let read_all = || [0, 1, 2].map(|id| stock(id, &|| 0));
        (0..).zip(lifetimes).for_each(|(id, ttl)| plant(&l2, id, &[1], ttl));
        assert_eq!(read_all(), [1, 1, 1]);
        (0..3).for_each(|id| plant(&l2, id, &[2], None));
        assert_eq!(read_all(), [1, 1, 1]);
        clock.advance(3 * MINUTE);
        assert_eq!(read_all(), [2, 1, 1]);
        clock.advance(8 * MINUTE);
        assert_eq!(read_all(), [2, 2, 2]);
    });
}

#[test]
fn foreign_bytes_are_a_counted_miss_and_are_replaced() {
    let l2 = TestBackend::new();
    Peer::with(builder().backend(l2.clone())).run(|| {
        for (id, bytes) in (0..).zip([&b""[..], b"\x01\x01", b"\xa1x", b"\xff", &[0x91; 5000]]) {
            plant(&l2, id, bytes, None);
            assert_eq!(stock(id, &|| 9), 9);
            let stored = block_on(l2.get(&stock_entry(id).key().unwrap())).unwrap();
            assert_eq!(stored.unwrap().bytes, [9]);
        }
        assert_eq!(stock_cache().stats().damaged, 5);
    });
}

#[test]
fn a_value_that_would_come_back_changed_is_not_shared() {
    #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    #[serde(untagged)]
    enum Amount {
        Small(u8),
        Large(u64),
    }

    #[cache(interop = "amount", namespace = "depot")]
    fn amount() -> Amount {
        Amount::Large(1)
    }

    let backend = MemoryBackend::new();
    for _process in 0..2 {
        let _scope =
            Scope::with(Cache::builder().backend(backend.clone()).build().unwrap()).enter();
        assert_eq!([amount(), amount()], [Amount::Large(1), Amount::Large(1)]);
        let stats = amount_cache().stats();
        assert_eq!((stats.misses, stats.refused), (1, 1));
    }
}

#[test]
fn a_cache_that_cannot_interoperate_fails_the_check() {
    let tiered = Cache::builder().backend(MemoryBackend::new()).backend(MemoryBackend::new());
    for (builder, cause) in [(Cache::builder().key_prefix("a:"), "key_prefix"), (tiered, "tier")] {
        let _scope = Scope::with(builder.build().unwrap()).enter();
        let report = cachekit::check().unwrap_err().to_string();
        assert!(report.lines().any(|it| it.contains("::stock") && it.contains(cause)), "{report}");
        assert_eq!((stock(1, &|| 1), stock(1, &|| 2)), (1, 2));
    }
}
