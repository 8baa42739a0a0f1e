//! Every way to invalidate, against every kind of function, with an L2 and without.

use cachekit::{
    Cache, ErrorKind, cache, default_cache,
    testing::{Fault, Operation, Scope, TestBackend},
};

use crate::support::{Gate, Runs, block_on, enter, on, pending, poll, wait_until};

macro_rules! suite {
    ($module:ident: $($option:tt)*) => {
        mod $module {
            use super::*;

            #[cache(skip(runs, gate), namespace = "a", tags("all", "id:{id}"), $($option)*)]
            async fn f(runs: &Runs, gate: &Gate, id: u32) -> usize {
                let run = runs.next();
                gate.pass().await;
                run
            }

            /// Each way to invalidate `f(1)`, and whether it spares `f(2)`.
            const WAYS: [(fn() -> Result<(), cachekit::Error>, bool); 6] = [
                (|| block_on(f_entry(1).invalidate()), true),
                (|| default_cache().blocking().invalidate_tag("id:1"), true),
                (|| default_cache().blocking().invalidate_tag("all"), false),
                (|| block_on(f_cache().clear()), false),
                (|| default_cache().blocking().clear_namespace("a"), false),
                (|| default_cache().blocking().clear(), false),
            ];

            #[test]
            fn drops_what_it_covers_and_no_more() {
                for (invalidate, spares) in WAYS {
                    in_each_cache(|runs| {
                        let call = |id| block_on(f(runs, &Gate::opened(), id));
                        assert_eq!([call(1), call(2)], [1, 2]);
                        default_cache().blocking().clear_namespace("a:b").unwrap();
                        default_cache().blocking().invalidate_tag("id:3").unwrap();
                        assert_eq!([call(1), call(2)], [1, 2]);
                        invalidate().unwrap();
                        assert_eq!([call(1), call(2), call(1)], [3, if spares { 2 } else { 4 }, 3]);
                    });
                }
            }

            #[test]
            fn wins_against_a_computation_that_has_begun() {
                let set = || block_on(f_entry(1).set(2));
                for invalidate in WAYS.map(|(way, _)| way).into_iter().chain([set as fn() -> _]) {
                    in_each_cache(|runs| {
                        let slow = Gate::closed();
                        let mut old = pending(f(runs, &slow, 1));
                        wait_until("the body runs", || poll(&mut old).is_pending() && runs.count() == 1);
                        invalidate().unwrap();
                        assert_eq!(block_on(f(runs, &Gate::opened(), 1)), 2);
                        slow.admit(1);
                        assert_eq!(block_on(old), 1);
                        assert_eq!(block_on(f_entry(1).peek()).unwrap(), Some(2));
                    });
                }
            }
        }
    };
}

suite!(default:);
suite!(l1_only: capacity = 0, l2 = false);
suite!(minimal: intent = "minimal");
suite!(local: intent = "local");
suite!(secure: intent = "secure");

fn in_each_cache(test: impl Fn(&Runs)) {
    for builder in [Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder.master_key("ab".repeat(32)));
        test(&Runs::default());
    }
}

#[test]
fn a_read_during_a_slow_delete_does_not_bring_the_old_value_back() {
    #[cache(skip(runs))]
    fn value(runs: &Runs) -> usize {
        runs.next()
    }
    let (l2, runs) = (TestBackend::new(), Runs::default());
    let scope = Scope::with(on(&l2).build().unwrap());
    let _scope = scope.enter();
    value(&runs);
    l2.inject(Operation::Delete, Fault::Stall);
    let entry = value_entry();
    std::thread::scope(|threads| {
        let invalidating = threads.spawn(|| entry.invalidate());
        wait_until("the delete stalls", || l2.stalled() == 1);
        assert_eq!(value(&runs), 1);
        l2.heal();
        invalidating.join().unwrap().unwrap();
    });
    assert_eq!(value(&runs), 2);
}

#[test]
fn many_invalidations_spare_other_local_results() {
    #[cache::local(tags("n:{n}"))]
    fn kept(n: u32) -> u32 {
        n
    }
    let _scope = Scope::new().enter();
    (0..5000).for_each(|n| assert_eq!(kept(n), n));
    for n in 5000..20_000 {
        kept_entry(n).invalidate().unwrap();
        default_cache().blocking().invalidate_tag(format!("n:{n}")).unwrap();
    }
    (0..5000).for_each(|n| assert_eq!(kept(n), n));
    assert_eq!(kept_cache().stats().misses, 5000);
}

#[test]
fn a_name_past_the_limit_is_an_error() {
    let cache = Cache::builder().build().unwrap().blocking();
    for error in [cache.invalidate_tag("t".repeat(1025)), cache.clear_namespace("n".repeat(1025))]
        .map(Result::unwrap_err)
    {
        assert!(error.kind() == ErrorKind::Limit && error.to_string().contains("1 KiB"));
    }
}
