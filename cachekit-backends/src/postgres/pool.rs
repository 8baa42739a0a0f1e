//! Lending connections, and getting them back sound from callers that give up.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use deadpool::managed::{self, Manager, Metrics, Object, QueueMode, RecycleResult};
use tokio::runtime::Handle;
use tokio_postgres::{Row, types::ToSql};

use super::{
    config::Settings, connection::Connection, dialer::Dialer, failure, sql::Sql,
    stragglers::Stragglers,
};
use crate::{
    Error, ErrorKind,
    net::{OnAbandon, runtime},
};

pub(super) type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(super) struct Answer {
    pub rows: Vec<Row>,
    /// When the statement was sent.
    pub asked: Instant,
}

pub(super) struct Pool {
    pub dialer: Arc<Dialer>,
    slots: managed::Pool<Slots>,
    stragglers: Stragglers,
}

/// Makes empty slots. Connecting here would be part of the caller's future, and so would never
/// finish under deadlines that are shorter than a login.
struct Slots;

type Slot = Object<Slots>;

impl Manager for Slots {
    type Type = Option<Arc<Connection>>;
    type Error = Infallible;

    async fn create(&self) -> Result<Self::Type, Infallible> {
        Ok(None)
    }

    async fn recycle(&self, slot: &mut Self::Type, _: &Metrics) -> RecycleResult<Infallible> {
        slot.take_if(|connection| connection.session.client.is_closed());
        Ok(())
    }
}

impl Pool {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        // The latest first, so that a light load keeps to few connections.
        let slots = managed::Pool::builder(Slots).queue_mode(QueueMode::Lifo);
        let slots = slots.max_size(settings.pool_size).build();
        Ok(Self {
            slots: slots.map_err(|error| Error::config("postgres pool_size", error))?,
            dialer: Arc::new(Dialer { settings, received: Arc::default() }),
            stragglers: Stragglers::default(),
        })
    }

    /// Runs a statement that changes the keys `written`. It is never sent twice.
    pub async fn run(
        &self,
        sql: Sql,
        written: &[&str],
        params: Params<'_>,
    ) -> Result<Answer, Error> {
        let runtime = runtime()?;
        if !written.is_empty() {
            self.stragglers.wait_for(written).await;
        }
        let (slot, connection) = self.borrow(&runtime).await?;
        let (session, work) = (&connection.session, self.dialer.settings.statement_timeout);
        let mut slot = Some(slot);
        let impatience = OnAbandon::new(|| self.reclaim(&runtime, slot.take(), written));
        let asked = Instant::now();
        let query = session.client.query(connection.statement(sql), params);
        let rows = session.traffic.wait_longer_for(work, query).await;
        impatience.disarm();

        let rows = rows.ok_or_else(failure::silence).and_then(|rows| rows.map_err(failure::of));
        if let (Err(error), Some(slot)) = (&rows, &mut slot)
            && matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Corrupt)
        {
            // A new connection may find a new primary, and checks the schema again.
            **slot = None;
        }
        Ok(Answer { rows: rows?, asked })
    }

    async fn borrow(&self, runtime: &Handle) -> Result<(Slot, Arc<Connection>), Error> {
        let stopped = || failure::unavailable("the pool of PostgreSQL connections has stopped");
        let mut slot = self.slots.get().await.map_err(|_| stopped())?;
        if let Some(connection) = Option::clone(&slot) {
            return Ok((slot, connection));
        }
        let dialer = Arc::clone(&self.dialer);
        let connecting = runtime.spawn(async move {
            let connection = Arc::new(Connection::open(&dialer).await?);
            *slot = Some(Arc::clone(&connection));
            Ok((slot, connection))
        });
        connecting.await.map_err(|_| stopped())?
    }

    /// Keeps `slot` out of the pool until its abandoned statement has ended, so that no caller
    /// queues behind that. A connection that stays silent is closed.
    fn reclaim(&self, runtime: &Handle, slot: Option<Slot>, written: &[&str]) {
        let Some(mut slot) = slot else { return };
        let Some(connection) = slot.take() else { return };
        // Closing does not stop a write, so wait until the server has surely given it up.
        let work = match written {
            [] => Duration::ZERO,
            _ => self.dialer.settings.statement_timeout,
        };
        let straggler = self.stragglers.add(written);
        runtime.spawn(async move {
            let session = &connection.session;
            let answer = session.traffic.wait_longer_for(work, session.client.check_connection());
            *slot = matches!(answer.await, Some(Ok(()))).then_some(connection);
            drop((slot, straggler));
        });
    }
}
