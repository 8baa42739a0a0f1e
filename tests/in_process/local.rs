//! `local` as a whole memoizer: its arguments and its limits.

use std::{
    collections::HashMap,
    hash::{Hash, Hasher},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::Arc,
};

use cachekit::{
    Cache, cache,
    testing::{Fault, Operation, Scope, TestBackend},
};
use cachekit_tests::logs;
use serde::Serialize;

use crate::support::{Gate, Runs, block_on, enter, is_alone_with, on, pending};

fn held() -> (u64, u64) {
    let decoded = cachekit::snapshot().caches.remove(0).namespaces.remove(0).usage.decoded;
    (decoded.entries, decoded.bytes)
}

/// All of them hash alike, and 13 cannot be hashed.
#[derive(Clone, Debug, PartialEq, Eq)]
struct State(u32);

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        assert_ne!(self.0, 13, "a hash panics");
        hasher.write_u8(0);
    }
}

impl State {
    #[cache::local(skip(runs))]
    fn method(&self, runs: &Runs) -> usize {
        runs.next()
    }
}

#[cache::local(skip(runs))]
fn numbered<A: Hash + Eq + Clone + Send + Sync + 'static>(runs: &Runs, _argument: A) -> usize {
    runs.next()
}

#[track_caller]
fn assert_two_entries(call: impl Fn(&Runs, usize) -> usize) {
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    assert_eq!([0, 1, 0, 1].map(|which| call(&runs, which)), [1, 2, 1, 2]);
}

#[test]
fn an_argument_needs_only_hash_and_eq() {
    #[cache::local(skip(runs))]
    fn mixed(runs: &Runs, _: u8, _: &State, _: &[State], _: [u8; 64], _: Arc<str>) -> usize {
        runs.next()
    }
    #[cache::local(key = (State(n as u32), "a".len()))]
    async fn by_key(runs: &Runs, n: usize) -> usize {
        runs.next()
    }
    let state = |n: usize| State(n as u32);
    assert_two_entries(|runs, n| numbered(runs, state(n)));
    assert_two_entries(|runs, n| mixed(runs, 0, &state(n), &[], [0; 64], "a".into()));
    assert_two_entries(|runs, n| mixed(runs, 0, &state(0), &[state(n)], [0; 64], "a".into()));
    assert_two_entries(|runs, n| mixed(runs, 0, &state(0), &[], [n as u8; 64], "a".into()));
    assert_two_entries(|runs, n| mixed(runs, 0, &state(0), &[], [0; 64], ["a", "b"][n].into()));
    assert_two_entries(|runs, n| block_on(by_key(runs, n)));
    assert_two_entries(|runs, n| state(n).method(runs));
}

#[test]
fn such_arguments_are_compared_in_handles_batches_and_flights() {
    #[cache::local(batch)]
    fn doubles(states: &[State]) -> HashMap<State, u32> {
        states.iter().map(|state| (state.clone(), 2 * state.0)).collect()
    }
    #[cache::local(skip(runs, gate))]
    async fn gated(runs: &Runs, gate: &Gate, state: State) -> (u32, usize) {
        let run = runs.next();
        gate.pass().await;
        (state.0, run)
    }
    let (_scope, runs, gate) = (Scope::new().enter(), Runs::default(), Gate::closed());
    assert_eq!([1, 2].map(|n| numbered(&runs, State(n))), [1, 2]);
    numbered_entry(State(1)).invalidate().unwrap();
    numbered_entry(State(3)).set(9).unwrap();
    assert_eq!(
        [1, 2, 3].map(|n| numbered_entry(State(n)).peek().unwrap()),
        [None, Some(2), Some(9)]
    );

    doubles(&[State(1), State(2)]);
    assert_eq!(doubles(&[State(2), State(3)]), [(State(2), 4), (State(3), 6)].into());
    assert_eq!(doubles_cache().stats().hits, 1);

    let calls = [5, 6, 5].map(|n| pending(gated(&runs, &gate, State(n))));
    gate.admit(2);
    assert_eq!(calls.map(block_on), [(5, 3), (6, 4), (5, 3)]);
}

#[test]
fn an_argument_is_kept_no_longer_than_its_entry() {
    let (_scope, runs) = (enter(Cache::builder().max_entries(5)), Runs::default());
    let texts: Vec<Arc<str>> = (0..50).map(|n| n.to_string().into()).collect();
    texts.iter().for_each(|text| _ = numbered(&runs, text.clone()));
    assert_eq!(texts.iter().filter(|text| Arc::strong_count(text) > 1).count(), 5);
}

#[test]
fn serialize_decides_where_a_type_has_both() {
    /// Equal whatever its case.
    #[derive(Clone, Serialize)]
    struct Word<'a>(&'a str);
    impl PartialEq for Word<'_> {
        fn eq(&self, other: &Self) -> bool {
            self.0.eq_ignore_ascii_case(other.0)
        }
    }
    impl Eq for Word<'_> {}
    impl Hash for Word<'_> {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    #[cache::local(skip(runs))]
    fn spell(runs: &Runs, _word: Word<'_>) -> usize {
        runs.next()
    }
    assert_two_entries(|runs, n| spell(runs, Word(&["a", "A"].map(String::from)[n])));
}

#[test]
#[cfg(unix)]
fn a_path_need_not_be_utf_8() {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
    #[cache::local(skip(runs))]
    fn borrowed(runs: &Runs, _path: &Path) -> usize {
        runs.next()
    }
    #[cache::local(skip(runs))]
    fn owned(runs: &Runs, _path: Option<PathBuf>, _more: &[PathBuf]) -> usize {
        runs.next()
    }
    let path = |n: usize| Path::new(OsStr::from_bytes([b"a\xfe", b"a\xff"][n]));
    assert_two_entries(|runs, n| borrowed(runs, path(n)));
    assert_two_entries(|runs, n| owned(runs, Some(path(n).into()), &[]));
    assert_two_entries(|runs, n| owned(runs, None, &[path(n).into()]));
}

#[test]
fn a_recursion_runs_once_for_each_state() {
    #[cache::local]
    fn paths(x: u32, y: u32) -> u64 {
        if x == 0 || y == 0 { 1 } else { paths(x - 1, y).wrapping_add(paths(x, y - 1)) }
    }
    let _scope = Scope::new().enter();
    paths(50, 500);
    assert_eq!(paths_cache().stats().misses, 51 * 501 - 1);
}

#[derive(Clone)]
struct Opaque(Vec<u8>);

#[test]
fn memory_bounds_results_whose_size_is_known() {
    #[cache::local]
    fn inline(_n: u32) -> [u8; 1000] {
        [0; 1000]
    }
    #[cache::local]
    fn serializable(_n: u32) -> Result<Vec<u8>, Opaque> {
        Ok(vec![0; 1000])
    }
    #[cache::local(weigh = |it| it.0.len())]
    fn weighed(_n: u32) -> Opaque {
        Opaque(vec![0; 1000])
    }
    #[cache::local(batch, weigh = |it| it.0.len())]
    fn rows(ids: &[u32]) -> HashMap<u32, Opaque> {
        ids.iter().map(|&id| (id, Opaque(vec![0; 1000]))).collect()
    }
    let calls: [fn(u32); 4] =
        [|n| _ = inline(n), |n| _ = serializable(n), |n| _ = weighed(n), |n| _ = rows(&[n])];
    for call in calls {
        let _scope = enter(Cache::builder().memory(100_000));
        (0..500).for_each(call);
        assert!(matches!(held(), (60..100, 90_000..=100_000)), "{:?}", held());
    }
}

#[test]
fn a_count_bounds_the_others() {
    #[cache::local]
    fn unknown(_n: u32) -> Opaque {
        Opaque(Vec::new())
    }
    #[cache::local(capacity = 300)]
    fn counted(_n: u32) -> Vec<u8> {
        vec![0; 1000]
    }
    let calls: [(fn(u32), u64); 2] = [(|n| _ = unknown(n), 10_000), (|n| _ = counted(n), 300)];
    for (call, most) in calls {
        let _scope = enter(Cache::builder().memory(100_000));
        (0..10_500).for_each(call);
        assert_eq!(held(), (most, 0));
    }
}

#[test]
fn a_graph_or_a_long_list_is_weighed_quickly() {
    #[derive(Clone)]
    struct Shared(Arc<Node>);
    impl Serialize for Shared {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.serialize(serializer)
        }
    }
    #[derive(Serialize)]
    struct Node(Vec<Shared>);
    #[cache::local]
    fn tree(depth: u32) -> Shared {
        Shared(Arc::new(Node((depth.saturating_sub(2)..depth).map(tree).collect())))
    }
    let _scope = Scope::new().enter();
    (0..300).for_each(|depth| drop(tree(depth)));
    assert_eq!(tree_cache().stats().misses, 300);
}

#[test]
fn a_panicking_hash_or_weigh_reaches_only_its_own_caller() {
    #[cache::local(skip(gate, heavy), weigh = |heavy| if *heavy { panic!("in weigh") } else { 0 })]
    async fn weighed(gate: &Gate, heavy: bool) -> bool {
        gate.pass().await;
        heavy
    }
    let (_scope, runs, gate) = (Scope::new().enter(), Runs::default(), Gate::closed());
    assert_eq!(numbered(&runs, State(1)), 1);
    assert!(catch_unwind(AssertUnwindSafe(|| numbered(&runs, State(13)))).is_err());
    assert_eq!([1, 2, 2].map(|n| numbered(&runs, State(n))), [1, 2, 2]);

    let (leader, waiter) = (pending(weighed(&gate, true)), pending(weighed(&gate, false)));
    gate.admit(2);
    assert!(catch_unwind(AssertUnwindSafe(|| block_on(leader))).is_err());
    assert_eq!((block_on(waiter), block_on(weighed(&gate, true)), held().0), (false, false, 3));
}

#[test]
fn only_a_function_that_evicts_what_it_needs_again_says_so_and_once() {
    #[cache::local(name = "thrashing_loop", capacity = 50)]
    fn looped(n: u32) -> u32 {
        n
    }
    #[cache(name = "thrashing_memory")]
    fn large(_n: u32) -> Vec<u8> {
        vec![0; 1000]
    }
    #[cache::local(name = "thrashing_stream", capacity = 50)]
    fn streamed(n: u32) -> u32 {
        n
    }
    logs::start();
    let _scope = enter(Cache::builder().memory(100_000));
    (0..4000).for_each(|n| _ = (looped(n % 200), large(n % 200), streamed(n / 2)));
    let [looped, large, streamed] =
        ["loop", "memory", "stream"].map(|name| logs::containing(&format!("thrashing_{name}")));
    assert!(matches!(&looped[..], [line] if line.contains("larger `capacity`")), "{looped:?}");
    assert!(matches!(&large[..], [line] if line.contains("`memory`")), "{large:?}");
    assert_eq!(streamed, [""; 0]);
}

#[test]
fn it_does_not_wait_for_a_shared_tier_or_start_again_once_that_answers() {
    let (l2, runs) = (TestBackend::new(), Runs::default());
    l2.inject(Operation::Subscribe, Fault::Stall);
    let _scope = enter(on(&l2));
    assert_eq!(numbered(&runs, 1), 1);
    l2.heal();
    let cache = cachekit::default_cache();
    crate::support::wait_until("it is subscribed", || cache.health().subscribed);
    assert_eq!(numbered(&runs, 1), 1);
    on(&l2).build().unwrap().blocking().clear().unwrap();
    crate::support::wait_until("the clear arrives", || numbered(&runs, 1) == 2);
}

#[test]
fn it_caches_whatever_the_redis_url() {
    for variable in ["REDIS_URL", "CACHEKIT_REDIS_URL"] {
        let test = "local::it_caches_whatever_the_redis_url";
        if is_alone_with(test, &[(variable, "localhost:6379")]) {
            let runs = Runs::default();
            assert_eq!([numbered(&runs, 1), numbered(&runs, 1)], [1, 1]);
            numbered_entry(1).invalidate().unwrap();
            assert_eq!(numbered(&runs, 1), 2);
            assert!(cachekit::default_cache().blocking().clear().is_err());
            assert_eq!([numbered(&runs, 1), numbered(&runs, 1)], [3, 3]);
            return assert!(cachekit::check().unwrap_err().to_string().contains("REDIS_URL"));
        }
    }
}
