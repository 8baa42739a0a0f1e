//! With no `capacity`, a result is kept once, as the body returned it, within the cache's `memory`.

use std::{
    collections::{BTreeMap, HashMap},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use cachekit::{
    Cache, Eviction, cache,
    stats::Usage,
    testing::{Scope, TestBackend},
};
use cachekit_tests::logs;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, value::RawValue};

use crate::support::{Runs, block_on, enter, on};

fn usage() -> Usage {
    cachekit::snapshot().caches.remove(0).namespaces.remove(0).usage
}

#[test]
fn a_field_that_serde_skips_comes_back_as_the_body_returned_it() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Account {
        id: u32,
        #[serde(skip_serializing)]
        secret: Option<u8>,
    }
    #[cache]
    fn account(id: u32) -> Account {
        Account { id, secret: Some(7) }
    }
    #[cache(tags("account:{id}"))]
    async fn awaited(id: u32) -> Account {
        Account { id, secret: Some(7) }
    }
    let _scope = Scope::new().enter();
    for id in (0..15_000).chain(0..15_000) {
        assert_eq!([account(id).secret, block_on(awaited(id)).secret], [Some(7); 2]);
    }
    let Usage { calls, decoded, l1, .. } = usage();
    assert_eq!((calls.misses, decoded.entries, l1.entries), (30_000, 30_000, 0));
}

#[test]
fn with_no_shared_tier_nothing_is_encoded_or_decoded() {
    static USES: AtomicUsize = AtomicUsize::new(0);
    #[derive(Clone)]
    struct Spy;
    impl Serialize for Spy {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            USES.fetch_add(1, SeqCst);
            serializer.serialize_unit()
        }
    }
    impl<'de> Deserialize<'de> for Spy {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            USES.fetch_add(1, SeqCst);
            <()>::deserialize(from).map(|()| Self)
        }
    }
    #[cache]
    fn plain(_n: u32) -> Spy {
        Spy
    }
    #[cache::production(tags("all"), stale_while_revalidate = "1m")]
    async fn with_options(_n: u32) -> Spy {
        Spy
    }
    #[cache(batch)]
    fn batch(ids: &[u32]) -> HashMap<u32, Spy> {
        ids.iter().map(|&id| (id, Spy)).collect()
    }
    let _scope = Scope::new().enter();
    for _ in 0..2 {
        let _ = (plain(1), block_on(with_options(1)), batch(&[1, 2]));
    }
    plain_entry(2).set(Spy).unwrap();
    assert_eq!((USES.load(SeqCst), usage().calls.hits, usage().decoded.entries), (0, 4, 5));
}

#[cache(skip(runs, value))]
fn echo<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static>(
    runs: &Runs,
    value: &T,
) -> T {
    runs.next();
    value.clone()
}

#[track_caller]
fn assert_kept_in_the_process_only<T>(value: T)
where
    T: Serialize + DeserializeOwned + Clone + Send + Sync + std::fmt::Debug + 'static,
{
    let l2 = TestBackend::new();
    for (builder, refused) in [(Cache::builder(), 0), (on(&l2), 1), (on(&l2), 1)] {
        let (_scope, runs) = (enter(builder), Runs::default());
        for _ in 0..3 {
            assert_eq!(format!("{:?}", echo(&runs, &value)), format!("{value:?}"));
        }
        assert_eq!((runs.count(), echo_cache::<T>().stats().refused), (1, refused));
        echo_entry::<T>().invalidate().unwrap();
        echo(&runs, &value);
        assert_eq!(runs.count(), 2);
    }
}

#[test]
fn what_serde_cannot_carry_is_left_out_of_l2_alone() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Wide {
        n: u128,
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        wide: Wide,
    }
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Sparse {
        id: u8,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        list: Vec<u8>,
    }
    assert_kept_in_the_process_only(Some(()));
    assert_kept_in_the_process_only(Some(Value::Null));
    assert_kept_in_the_process_only(RawValue::from_string("[1, 2]".into()).unwrap());
    assert_kept_in_the_process_only(Flat { wide: Wide { n: u128::MAX } });
    assert_kept_in_the_process_only(Sparse { id: 1, list: Vec::new() });
    assert_kept_in_the_process_only((0..200).fold(Value::Null, |it, _| Value::Array(vec![it])));
}

#[test]
fn a_recursion_on_such_results_runs_once_for_each_state() {
    #[cache]
    fn reachable(n: u32) -> Option<()> {
        if n < 2 { Some(()) } else { reachable(n - 1).and(reachable(n - 2)) }
    }
    #[cache(capacity = 100)]
    fn limited(n: u32) -> Option<()> {
        if n < 2 { Some(()) } else { limited(n - 1).and(limited(n - 2)) }
    }
    for builder in [Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder);
        assert_eq!((reachable(20), limited(20), usage().calls.misses), (Some(()), Some(()), 42));
    }
}

#[test]
fn with_a_shared_tier_there_is_still_one_copy() {
    #[cache]
    fn double(n: u32) -> u32 {
        2 * n
    }
    let l2 = TestBackend::new();
    for (misses, l2_hits) in [(10, 0), (0, 10)] {
        let _scope = enter(on(&l2));
        (0..10).chain(0..10).for_each(|n| assert_eq!(double(n), 2 * n));
        let Usage { calls, decoded, l1, .. } = usage();
        assert_eq!((calls.misses, calls.l2_hits), (misses, l2_hits));
        assert_eq!((decoded.entries, l1.entries), (10, 0));
    }
}

#[cache]
fn block(n: u32) -> Vec<u8> {
    vec![n as u8; 10_000]
}

#[cache]
fn other_block(n: u32) -> Vec<u8> {
    vec![n as u8; 10_000]
}

#[test]
fn a_function_can_use_the_whole_memory_and_gives_it_up_when_idle() {
    let _scope = enter(Cache::builder().memory(1_000_000));
    (0..95).chain(0..95).for_each(|n| drop(block(n)));
    assert_eq!(block_cache().stats().misses, 95);
    (0..10).for_each(|_| (0..90).for_each(|n| drop(other_block(n))));
    let before = other_block_cache().stats().misses;
    (0..90).for_each(|n| drop(other_block(n)));
    assert_eq!(other_block_cache().stats().misses, before);
    assert!(usage().decoded.bytes <= 1_000_000);
}

#[test]
fn max_entries_bounds_every_kind_of_result_together() {
    #[cache::local]
    fn local(n: u32) -> u32 {
        n
    }
    #[cache::local(capacity = 30)]
    fn counted(n: u32) -> u32 {
        n
    }
    #[cache(capacity = 5)]
    fn two_tiers(n: u32) -> u32 {
        n
    }
    #[cache::secure]
    fn sealed(n: u32) -> u32 {
        n
    }
    for eviction in [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo] {
        let builder = Cache::builder().master_key("ab".repeat(32));
        let _scope = enter(builder.max_entries(40).eviction(eviction));
        let keys = cachekit::default_cache().blocking().namespace("default");
        for n in 0..200 {
            let _ = (block(n), local(n), counted(n), two_tiers(n), sealed(n));
            keys.set(&n.to_string(), &n).unwrap();
            let Usage { decoded, l1, .. } = usage();
            assert_eq!(
                decoded.entries + l1.entries,
                40.min(7 * (u64::from(n) + 1)),
                "{eviction:?}"
            );
        }
    }
}

#[test]
fn a_capacity_limits_the_decoded_results_and_l1_holds_the_rest() {
    #[cache(capacity = 10)]
    fn square(n: u32) -> u32 {
        n * n
    }
    let _scope = Scope::new().enter();
    (0..100).chain(0..100).for_each(|n| assert_eq!(square(n), n * n));
    let Usage { calls, decoded, l1, .. } = usage();
    assert_eq!((calls.misses, decoded.entries, l1.entries), (100, 10, 100));
    assert!(calls.l1_hits >= 90);
}

#[test]
fn functions_with_one_name_invalidate_each_other_wherever_they_keep_results() {
    macro_rules! namesakes {
        ($($name:ident $entry:ident $attribute:meta;)*) => {{
            $(#[$attribute] fn $name(runs: &Runs) -> usize { runs.next() })*
            [$(($name as fn(&Runs) -> usize, (|| $entry().invalidate().unwrap()) as fn())),*]
        }};
    }
    let all = namesakes! {
        one one_entry cache(name = "n", skip(runs));
        two two_entry cache(name = "n", skip(runs), tags("t"));
        bytes bytes_entry cache(name = "n", skip(runs), capacity = 0);
        local local_entry cache::local(name = "n", skip(runs));
    };
    for (reader, writer) in all.into_iter().flat_map(|it| all.map(|other| (it.0, other.1))) {
        let (_scope, runs) = (Scope::new().enter(), Runs::default());
        assert_eq!([reader(&runs), reader(&runs)], [1, 1]);
        writer();
        assert_eq!(reader(&runs), 2);
    }
}

#[test]
fn a_result_weighs_about_what_it_owns() {
    #[derive(Clone, Serialize, Deserialize)]
    enum Shape {
        Dot,
        Boxed(Box<[u64; 32]>),
    }
    #[track_caller]
    fn assert_weighs<T>(value: T, owned: u64)
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        let _scope = Scope::new().enter();
        echo(&Runs::default(), &value);
        let bytes = usage().decoded.bytes;
        assert!((owned * 4 / 5..owned * 3 / 2).contains(&bytes), "{bytes} for {owned}");
    }
    assert_weighs("x".repeat(100_000), 100_000);
    assert_weighs(vec![0u64; 10_000], 80_000);
    assert_weighs(vec![vec![0u8; 1000]; 100], 104_000);
    assert_weighs(vec!["short".to_owned(); 1000], 56_000);
    assert_weighs(
        (0..1000).map(|n| (n == 0).then_some([n; 8])).collect::<Vec<Option<[u64; 8]>>>(),
        72_000,
    );
    let shapes = (0..1000).map(|n| if n < 100 { Shape::Boxed(Box::default()) } else { Shape::Dot });
    assert_weighs(shapes.collect::<Vec<_>>(), 35_200);
    assert_weighs((0..1000).map(|n| (n, n)).collect::<HashMap<u64, u64>>(), 34_816);
    assert_weighs((0..1000).map(|n| (n, n)).collect::<BTreeMap<u64, u64>>(), 30_000);
}

#[test]
fn a_result_that_is_too_large_to_keep_says_so_once() {
    #[cache::local(name = "oversized_result")]
    fn huge() -> Vec<u8> {
        vec![0; 600_000]
    }
    logs::start();
    let _scope = enter(Cache::builder().memory(1_000_000));
    (0..3).for_each(|_| assert_eq!(huge().len(), 600_000));
    let lines = logs::containing("oversized_result");
    assert!(matches!(&lines[..], [line] if line.contains("`memory`")), "{lines:?}");
}
