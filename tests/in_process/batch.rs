//! `batch` functions.

use std::{
    collections::{BTreeMap, HashMap},
    pin::Pin,
    sync::Arc,
    thread,
    time::Duration,
};

use cachekit::{
    Cache, cache, default_cache,
    testing::{Scope, TestBackend},
};
use parking_lot::Mutex;

use crate::support::{Gate, SECOND, block_on, enter, on, pending, poll, wait_until, with_clock};

/// Records the ids of each run. It has every id but 0, and also returns 999 unasked.
#[derive(Clone, Default)]
struct Db(Arc<Mutex<Vec<Vec<u32>>>>);

impl Db {
    /// The value of an id is the number of the run.
    fn load<M: FromIterator<(u32, usize)>>(&self, ids: &[u32]) -> M {
        let mut runs = self.0.lock();
        runs.push(ids.to_vec());
        ids.iter().filter(|&&id| id != 0).chain(&[999]).map(|&id| (id, runs.len())).collect()
    }

    fn runs(&self) -> Vec<Vec<u32>> {
        self.0.lock().clone()
    }
}

#[cache(batch, skip(db), tags("id:{id}"))]
fn plain(db: &Db, ids: &[u32]) -> BTreeMap<u32, usize> {
    db.load(ids)
}

#[cache(batch, skip(db, gate, fails), tags("id:{ids}"), ttl = 10, stale_if_error = 10)]
async fn gated(
    db: &Db,
    gate: &Gate,
    fails: bool,
    ids: &[u32],
) -> Result<BTreeMap<u32, usize>, String> {
    let rows = db.load(ids);
    gate.pass().await;
    if fails { Err("failed".to_owned()) } else { Ok(rows) }
}

fn in_each_cache(test: impl Fn(&Db)) {
    for builder in [Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder);
        test(&Db::default());
    }
}

/// Polls `call` until its body has begun the run with this number.
fn started<F: Future>(db: &Db, run: usize, call: F) -> Pin<Box<F>> {
    let mut call = pending(call);
    wait_until("the body runs", || poll(&mut call).is_pending() && db.runs().len() == run);
    call
}

#[test]
fn the_body_gets_only_the_missing_ids_once_each() {
    in_each_cache(|db| {
        assert_eq!(plain(db, &[]), [].into());
        assert_eq!(plain(db, &[3, 1, 3, 0]), [(1, 1), (3, 1)].into());
        assert_eq!(plain(db, &[1, 2, 4]), [(1, 1), (2, 2), (4, 2)].into());
        // Beside other missing ids, 0 could get a run of its own: its lease may still be on its way out.
        assert_eq!(plain(db, &[2, 0, 3]), [(2, 2), (3, 1)].into());
        assert_eq!(db.runs(), [vec![3, 1, 0], vec![2, 4], vec![0]]);
        assert_eq!(plain_entry(999).peek().unwrap(), None);
        assert_eq!((plain_cache().stats().hits, plain_cache().stats().misses), (3, 6));
    });
}

#[test]
fn handles_and_tags_act_on_one_id() {
    in_each_cache(|db| {
        plain(db, &[1, 2, 3, 4]);
        assert_eq!(plain_entry(1).peek().unwrap(), Some(1));
        plain_entry(1).set(77).unwrap();
        plain_entry(2).invalidate().unwrap();
        default_cache().blocking().invalidate_tag("id:3").unwrap();
        assert_eq!(plain(db, &[1, 2, 3, 4]), [(1, 77), (2, 2), (3, 2), (4, 1)].into());
        plain_cache().clear().unwrap();
        assert_eq!(plain(db, &[1, 4]), [(1, 3), (4, 3)].into());
    });
}

#[test]
fn another_process_reads_the_entries_and_their_tags() {
    let (l2, db) = (TestBackend::new(), Db::default());
    let _writer = enter(on(&l2));
    plain(&db, &[1, 2]);
    default_cache().blocking().invalidate_tag("id:2").unwrap();
    let _reader = enter(on(&l2));
    assert_eq!(plain(&db, &[1, 2, 3]), [(1, 1), (2, 2), (3, 2)].into());
}

#[test]
fn options_apply_to_each_id() {
    struct Shop;
    impl Shop {
        #[cache(
            batch = keys, skip(self, db), none_ttl = 5, cache_if = |it| *it != Some(3),
            ttl_from = |it: &Option<u32>| it.map(|seconds| Duration::from_secs(seconds.into()))
        )]
        fn rows(
            &mut self,
            db: Db,
            mut label: Vec<u8>,
            mut keys: Vec<u32>,
        ) -> HashMap<u32, Option<u32>> {
            label.clear();
            keys.sort_unstable();
            db.load::<Vec<_>>(&keys)
                .into_iter()
                .map(|(id, _)| (id, Some(id).filter(|&id| id != 1)))
                .collect()
        }
    }
    let ((clock, _scope), db) = (with_clock(), Db::default());
    let call = |label| Shop.rows(db.clone(), vec![label], vec![3, 2, 1, 0]);
    for seconds in [0, 1, 1, 3] {
        clock.advance(seconds * SECOND);
        assert_eq!(call(0), [(1, None), (2, Some(2)), (3, Some(3))].into());
    }
    call(1);
    assert_eq!(db.runs(), [vec![0, 1, 2, 3], vec![3], vec![2, 3], vec![0, 2, 3], vec![0, 1, 2, 3]]);
}

#[test]
fn overlapping_batches_compute_an_id_once_and_do_not_wait_to_start() {
    let l2 = TestBackend::new();
    let (one, fleet) = (Scope::new(), || Scope::with(on(&l2).build().unwrap()));
    for (first, second) in [(one.clone(), one), (fleet(), fleet())] {
        let (db, gate) = (Db::default(), Gate::closed());
        let a = started(&db, 1, first.wrap(gated(&db, &gate, false, &[1, 2])));
        let b = started(&db, 2, second.wrap(gated(&db, &gate, false, &[3, 2, 1])));
        gate.admit(2);
        let (b, a) = block_on(futures_lite::future::zip(b, a));
        assert_eq!(
            (a.unwrap(), b.unwrap()),
            ([(1, 1), (2, 1)].into(), [(1, 1), (2, 1), (3, 2)].into())
        );
        assert_eq!(db.runs(), [vec![1, 2], vec![3]]);
    }
}

#[test]
fn the_ids_of_a_batch_that_fails_or_is_cancelled_pass_to_a_waiter() {
    for cancelled in [false, true] {
        in_each_cache(|db| {
            let (slow, open) = (Gate::closed(), Gate::opened());
            let failing = started(db, 1, gated(db, &slow, true, &[1, 2]));
            let waiting = started(db, 2, gated(db, &open, false, &[1, 2, 3]));
            slow.admit(1);
            if cancelled {
                drop(failing)
            } else {
                assert!(block_on(failing).is_err())
            }
            assert_eq!(block_on(waiting).unwrap().into_keys().collect::<Vec<_>>(), [1, 2, 3]);
            assert_eq!(db.runs().concat().len(), 5);
        });
    }
}

#[test]
fn an_invalidation_wins_for_its_id_alone() {
    in_each_cache(|db| {
        let gate = Gate::closed();
        let slow = started(db, 1, gated(db, &gate, false, &[1, 2, 3]));
        block_on(gated_entry(1).invalidate()).unwrap();
        default_cache().blocking().invalidate_tag("id:2").unwrap();
        gate.admit(10);
        assert_eq!(block_on(slow).unwrap().len(), 3);
        let rows = [1, 2, 3].map(|id| block_on(gated(db, &gate, false, &[id])).unwrap()[&id]);
        assert_eq!(rows, [2, 3, 1]);
    });
}

#[test]
fn old_values_stand_in_only_if_every_id_has_one() {
    let ((clock, _scope), db, gate) = (with_clock(), Db::default(), Gate::opened());
    block_on(gated(&db, &gate, false, &[1, 2])).unwrap();
    clock.advance(10 * SECOND);
    assert_eq!(block_on(gated(&db, &gate, true, &[1, 2])).unwrap(), [(1, 1), (2, 1)].into());
    assert!(block_on(gated(&db, &gate, true, &[1, 3])).is_err());
}

#[test]
fn faults_follow_on_error() {
    #[cache(batch, on_error = "closed")]
    fn closed(ids: &[u32]) -> std::io::Result<HashMap<u32, u32>> {
        Ok(ids.iter().map(|&id| (id, id)).collect())
    }
    let (l2, db) = (TestBackend::new(), Db::default());
    let _scope = enter(on(&l2));
    l2.fail();
    assert_eq!((plain(&db, &[1, 2]).len(), db.runs().len()), (2, 1));
    assert!(closed(&[1, 2]).is_err());
}

#[test]
fn threads_with_random_batches_never_deadlock() {
    let l2 = TestBackend::new();
    let (fleet, db) = ([(); 2].map(|()| Scope::with(on(&l2).build().unwrap())), Db::default());
    thread::scope(|threads| {
        for seed in 0..6 {
            let (scope, db) = (&fleet[seed as usize % 2], &db);
            threads.spawn(move || {
                let (_scope, mut rng) = (scope.enter(), fastrand::Rng::with_seed(seed));
                for round in 0..20 {
                    let ids: Vec<u32> = (0..8).map(|_| 1 + 10 * round + rng.u32(..10)).collect();
                    let rows = plain(db, &ids);
                    assert!(ids.iter().all(|id| rows.contains_key(id)));
                }
            });
        }
    });
    let mut computed = db.runs().concat();
    computed.sort_unstable();
    assert!(computed.windows(2).all(|pair| pair[0] != pair[1]), "an id was computed twice");
}

#[test]
fn a_body_may_ask_for_its_own_ids() {
    #[cache(batch, skip(again))]
    fn nested(again: bool, ids: &[u32]) -> HashMap<u32, u32> {
        if again { nested(false, ids) } else { ids.iter().map(|&id| (id, id)).collect() }
    }
    in_each_cache(|_| assert_eq!(nested(true, &[1, 2]).len(), 2));
}

#[test]
fn a_hundred_thousand_ids_are_one_run() {
    #[cache::local(batch, skip(db), capacity = 100_000)]
    fn many(db: &Db, ids: &[u32]) -> HashMap<u32, usize> {
        db.load(ids)
    }
    let (_scope, db, ids) =
        (Scope::new().enter(), Db::default(), (1..=100_000).collect::<Vec<_>>());
    assert_eq!(
        (many(&db, &ids).len(), many(&db, &ids).len(), db.runs().len()),
        (100_000, 100_000, 1)
    );
}

#[async_trait::async_trait]
trait Loader {
    async fn names(
        &self,
        prefix: String,
        ids: &[String],
    ) -> Result<HashMap<String, String>, Box<dyn std::error::Error>>;
}

#[async_trait::async_trait]
impl Loader for Db {
    #[cache(batch, skip(self))]
    async fn names(
        &self,
        prefix: String,
        ids: &[String],
    ) -> Result<HashMap<String, String>, Box<dyn std::error::Error>> {
        self.load::<Vec<_>>(&[]);
        Ok(ids.iter().map(|id| (id.clone(), prefix.clone() + id)).collect())
    }
}

#[test]
fn it_is_send_and_works_under_async_trait() {
    in_each_cache(|db| {
        let name = |prefix: &str| {
            block_on(db.names(prefix.to_owned(), &["1".to_owned()])).unwrap()["1"].clone()
        };
        assert_eq!(
            (name("a"), name("b"), name("a"), db.runs().len()),
            ("a1".into(), "b1".into(), "a1".into(), 2)
        );
    });
}
