//! Deleting expired rows. No read depends on it.

use std::sync::Arc;

use tokio::time::sleep;

use super::{pool::Pool, sql::Sql};
use crate::Error;

/// Few enough that a write never waits long for a row that is being swept.
const BATCH: usize = 1000;

/// Sweeps at once, so that programs that live briefly do their share, and then at intervals.
pub(super) async fn keep_sweeping(pool: Arc<Pool>) {
    let mut was_failing = false;
    loop {
        let outcome = sweep(&pool).await;
        if let (Err(error), false) = (&outcome, was_failing) {
            tracing::warn!("cannot delete expired rows: {error}");
        }
        was_failing = outcome.is_err();
        sleep(pool.dialer.settings.sweep_interval).await;
    }
}

async fn sweep(pool: &Pool) -> Result<(), Error> {
    while pool.run(Sql::Sweep, &[], &[&(BATCH as i64)]).await?.rows.len() == BATCH {}
    Ok(())
}
