//! `_entry` and `_cache`.

use std::sync::Arc;

use cachekit::{
    ErrorKind, cache,
    testing::{Scope, TestBackend},
};

use crate::support::{Runs, block_on, enter, on};

#[cache(skip(runs), namespace = "people", cache_if = |name| !name.is_empty())]
fn name(runs: &Runs, id: u32) -> Result<String, std::io::Error> {
    Ok(format!("{id}:{}", runs.next()))
}

#[cache(skip(runs))]
async fn number(runs: &Runs, id: u32) -> Option<Option<usize>> {
    Some(Some(id as usize + runs.next()))
}

/// Runs `test` with no L2, and with one.
fn in_each_cache(test: impl Fn(&Runs)) {
    for builder in [cachekit::Cache::builder(), on(&TestBackend::new())] {
        let _scope = enter(builder);
        test(&Runs::default());
    }
}

#[test]
fn peek_set_invalidate_and_clear() {
    in_each_cache(|runs| {
        assert_eq!(name_entry(1).peek().unwrap(), None);
        assert_eq!([1, 2].map(|id| name(runs, id).unwrap()), ["1:1", "2:2"]);
        assert_eq!(name_entry(1).peek().unwrap().unwrap(), "1:1");
        name_entry(1).set("given".to_owned()).unwrap();
        assert_eq!(name(runs, 1).unwrap(), "given");
        name_entry(1).invalidate().unwrap();
        assert_eq!([1, 2].map(|id| name(runs, id).unwrap()), ["1:3", "2:2"]);
        name_cache().clear().unwrap();
        assert_eq!([1, 2].map(|id| name(runs, id).unwrap()), ["1:4", "2:5"]);
        let stats = name_cache().stats();
        assert_eq!((stats.hits, stats.misses), (2, 5));
    });
}

#[test]
fn setting_what_is_not_stored_invalidates() {
    in_each_cache(|runs| {
        name(runs, 1).unwrap();
        name_entry(1).set(String::new()).unwrap();
        assert_eq!(name_entry(1).peek().unwrap(), None);

        block_on(async {
            number(runs, 1).await;
            // No format carries this, so only a cache with no L2 can take it.
            let has_l2 = cachekit::default_cache().health().read_timeout.is_some();
            let refusal = number_entry(1).set(Some(None)).await.err().map(|it| it.kind());
            assert_eq!(refusal, has_l2.then_some(ErrorKind::Encoding));
            assert_eq!(number_entry(1).peek().await.unwrap(), (!has_l2).then_some(Some(None)));
            number_entry(1).set(None).await.unwrap();
            assert_eq!(
                (number_entry(1).peek().await.unwrap(), number(runs, 1).await),
                (Some(None), None)
            );
        });
    });
}

#[test]
fn local_functions_have_handles_too() {
    #[cache::local]
    fn shared(n: u32) -> Arc<u32> {
        Arc::new(n)
    }
    let _scope = Scope::new().enter();
    let given = Arc::new(9);
    shared_entry(1).set(given.clone()).unwrap();
    assert!(Arc::ptr_eq(&shared(1), &given));
    shared_entry(1).invalidate().unwrap();
    assert_eq!(*shared(1), 1);
}
