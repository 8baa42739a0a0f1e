//! Deleting expired rows. No read depends on it.

use std::sync::Arc;

use tokio::time::sleep;

use super::{pool::Pool, sql::Sql};
use crate::{Error, Throttle};

/// Few enough that a write never waits long for a row that is being swept.
const BATCH: usize = 1000;

/// Sweeps at once, so that programs that live briefly do their share, and then at intervals.
pub(super) async fn keep_sweeping(pool: Arc<Pool>) {
    let failures = Throttle::default();
    loop {
        if let Err(error) = sweep(&pool).await
            && let Some(suppressed) = failures.pass()
        {
            tracing::warn!(target: "cachekit", suppressed, "cannot delete expired rows: {error}");
        }
        sleep(pool.dialer.settings.sweep_interval).await;
    }
}

async fn sweep(pool: &Pool) -> Result<(), Error> {
    while pool.run(Sql::Sweep, &[], &[&(BATCH as i64)]).await?.rows.len() == BATCH {}
    Ok(())
}
