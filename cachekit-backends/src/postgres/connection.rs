//! One session that is ready for the statements.

use futures_util::future::try_join_all;
use tokio_postgres::Statement;

use super::{
    dialer::{Dialer, Session},
    failure,
    sql::Sql,
};
use crate::Error;

pub(super) struct Connection {
    pub session: Session,
    statements: Vec<Statement>,
}

impl Connection {
    pub async fn open(dialer: &Dialer) -> Result<Self, Error> {
        let session = dialer.connect().await?;
        let (client, table) = (&session.client, &dialer.settings.table);
        let timeout = dialer.settings.statement_timeout;
        let preparing = async {
            // Plans are made once, maybe for an empty table, and must use the indexes ever after.
            let setup = format!(
                "SET statement_timeout = {millis};
                SET lock_timeout = {half};
                SET idle_in_transaction_session_timeout = {idle};
                SET default_transaction_isolation = 'read committed';
                SET plan_cache_mode = force_generic_plan;
                SET enable_seqscan = off;
                SET jit = off",
                millis = timeout.as_millis(),
                half = timeout.as_millis() / 2,
                idle = timeout.max(dialer.settings.connect_timeout).as_millis(),
            );
            client.batch_execute(&setup).await.map_err(failure::of)?;
            table.open(client).await?;
            let texts = Sql::ALL.map(|sql| sql.text(&table.entries()));
            try_join_all(texts.iter().map(|text| client.prepare(text))).await.map_err(failure::of)
        };
        let statements = session.traffic.wait_longer_for(timeout, preparing).await;
        Ok(Self { statements: statements.ok_or_else(failure::silence)??, session })
    }

    pub fn statement(&self, sql: Sql) -> &Statement {
        &self.statements[sql as usize]
    }
}
