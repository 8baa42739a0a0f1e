//! What a cache fault leads to.

use cachekit::{
    ErrorKind, cache,
    testing::{Fault, Operation, TestBackend},
};

use crate::support::{Runs, block_on, enter, on};

#[cache(skip(runs), l1 = false)]
fn open(runs: &Runs) -> usize {
    runs.next()
}

#[cache(skip(runs), l1 = false, on_error = "closed")]
async fn closed(runs: &Runs) -> anyhow::Result<usize> {
    Ok(runs.next())
}

struct Prices(usize);

impl Prices {
    #[cache(skip(self, runs), l1 = false, on_error = Self::estimate)]
    async fn price(&self, runs: &Runs, (id, _): (usize, String)) -> usize {
        id + runs.next()
    }

    async fn estimate(&self, _: &Runs, (id, _): (usize, String)) -> usize {
        self.0 + id
    }
}

fn kind(error: anyhow::Error) -> ErrorKind {
    error.downcast::<cachekit::Error>().unwrap().kind()
}

#[test]
fn open_runs_the_body_closed_fails_and_a_fallback_answers() {
    for operation in [Operation::Read, Operation::Lease] {
        let (l2, runs) = (TestBackend::new(), Runs::default());
        let _scope = enter(on(&l2));
        let price = || block_on(Prices(1000).price(&runs, (100, String::new())));
        l2.inject(operation, Fault::Fail(ErrorKind::Rejected));
        assert_eq!((open(&runs), open_cache().stats().faults), (1, 1));
        assert_eq!(block_on(closed(&runs)).map_err(kind), Err(ErrorKind::Rejected));
        assert_eq!((price(), runs.count()), (1100, 1));
        l2.heal();
        assert_eq!((block_on(closed(&runs)).unwrap(), price(), price()), (2, 103, 103));
    }
}

#[test]
fn a_fault_after_the_body_has_run_still_gives_its_result() {
    let l2 = TestBackend::new();
    let _scope = enter(on(&l2));
    l2.inject(Operation::Store, Fault::Fail(ErrorKind::Unavailable));
    assert_eq!(
        (block_on(closed(&Runs::default())).unwrap(), closed_cache().stats().faults),
        (1, 1)
    );
}

#[test]
fn a_missing_cache_is_a_fault_too() {
    #[cache(cache = "never registered", on_error = "closed")]
    fn orphan() -> anyhow::Result<u8> {
        Ok(1)
    }
    assert_eq!(orphan().map_err(kind), Err(ErrorKind::NotRegistered));
}
