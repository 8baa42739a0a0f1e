//! Statements that meet on a row.

use cachekit_backends::{Backend, Leases, Write};
use futures_util::future::{try_join, try_join_all};
use tokio::task::JoinHandle;

use super::{SERVER, begin, config, lease, open, wait_until_blocked};
use crate::{put, read, wait};

fn start<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    let mut handle = None;
    wait(async { handle = Some(tokio::spawn(work)) });
    handle.unwrap()
}

/// Both statements take their snapshots while the lease is held, and then run in a known order.
#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn the_fence_holds_whichever_waiting_statement_goes_first() {
    let backend = open(config("fenced"));
    for (replacement, commit_is_first) in
        [None, Some("new")].into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let token = lease(&backend, "key");
        let unlock = begin("SELECT FROM fenced FOR UPDATE");
        let (holder, writer) = (backend.clone(), backend.clone());
        let commit = async move { holder.commit("key", token, b"old", None).await };
        let invalidate = async move {
            match replacement {
                Some(value) => writer.set("key", value.as_bytes(), None).await,
                None => writer.delete("key").await.map(drop),
            }
        };
        let (commit, invalidate) = if commit_is_first {
            let commit = start(commit);
            wait_until_blocked("fenced", 1);
            (commit, start(invalidate))
        } else {
            let invalidate = start(invalidate);
            wait_until_blocked("fenced", 1);
            (start(commit), invalidate)
        };
        wait_until_blocked("fenced", 2);
        unlock();
        wait(invalidate).unwrap().unwrap();
        assert_eq!(wait(commit).unwrap().unwrap().held, commit_is_first);
        assert_eq!(read(&backend, "key").as_deref(), replacement);
    }
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn batches_in_opposite_orders_do_not_deadlock_or_outgrow_the_pool() {
    let backend = open(config("batches").pool_size(4));
    let names: Vec<_> = (0..40).map(|n| n.to_string()).collect();
    let up: Vec<_> = names.iter().map(String::as_str).collect();
    let down: Vec<_> = up.iter().rev().copied().collect();
    let callers = [&up, &down].into_iter().cycle().take(100).map(async |keys| {
        let writes: Vec<_> = keys.iter().map(|key| Write { key, bytes: b"", ttl: None }).collect();
        backend.set_many(&writes).await?;
        try_join(backend.delete_many(keys), backend.keep_stamps(keys, crate::MINUTE)).await
    });
    wait(try_join_all(callers)).unwrap();
    let sessions = "SELECT count(*) <= 4 FROM pg_stat_activity WHERE application_name = 'batches'";
    assert_eq!(SERVER.query(sessions), "t");
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn an_abandoned_write_cannot_overtake_a_later_delete() {
    let backend = open(config("abandoned"));
    put(&backend, "a", "value");
    let unlock = begin("SELECT FROM abandoned FOR UPDATE");
    let writer = backend.clone();
    // It waits for "a", and so has not reached "b" when the delete is asked for.
    let batch = start(async move {
        writer.set_many(&["a", "b"].map(|key| Write { key, bytes: b"old", ttl: None })).await
    });
    wait_until_blocked("abandoned", 1);
    batch.abort();
    assert!(wait(batch).unwrap_err().is_cancelled());

    let deleter = backend.clone();
    let delete = start(async move { deleter.delete("b").await });
    put(&backend, "unrelated", "value");
    unlock();
    assert!(wait(delete).unwrap().unwrap());
    assert_eq!(read(&backend, "b"), None);
}
