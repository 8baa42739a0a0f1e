//! The connections to one server, opened on demand and replaced when they fail.

use std::sync::Arc;

use parking_lot::Mutex;
use redis::{Pipeline, Value};

use super::{Connection, Dialer, Flight, resend};
use crate::{
    Error, Reply,
    redis::{address::Address, failure::Refusal, keys},
};

type Connect = Box<dyn Fn() -> Reply<'static, Connection> + Send + Sync>;

/// The latest attempt to open a connection, with the connection if it succeeded.
type Lane = Mutex<Option<Arc<Flight<Arc<Connection>>>>>;

pub(in crate::redis) struct Pool {
    lanes: Box<[Lane]>,
    connect: Connect,
}

impl Pool {
    pub fn new(
        connections: usize,
        connect: impl Fn() -> Reply<'static, Connection> + Send + Sync + 'static,
    ) -> Self {
        let lanes = (0..connections).map(|_| Lane::default()).collect();
        Self { lanes, connect: Box::new(connect) }
    }

    /// A pool whose server never moves.
    pub fn to(address: Address, dialer: &Dialer, connections: usize) -> Self {
        let route = Arc::new((dialer.clone(), address));
        Self::new(connections, move || {
            let route = Arc::clone(&route);
            Box::pin(async move { route.0.connect(&route.1).await })
        })
    }

    /// Sends `pipeline` on the connection of `key`. It may be sent twice, so it must be safe to
    /// repeat.
    pub async fn send(&self, key: &str, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let lane = match &*self.lanes {
            [only] => only,
            lanes => &lanes[usize::from(keys::slot(key)) % lanes.len()],
        };
        let mut may_retry = true;
        loop {
            let (connection, is_new) = self.connection(lane).await?;
            let outcome = connection.send(pipeline).await;
            let is_worth_retrying = match &outcome {
                Ok(replies) if replies.iter().any(|reply| Refusal::ReadOnly.is(reply)) => {
                    // Its server was demoted. A new lookup of the primary may find another.
                    self.retire(|other| other == connection.address());
                    true
                }
                Ok(_) => false,
                Err(_) => !is_new,
            };
            if !(is_worth_retrying && may_retry) {
                return outcome;
            }
            if outcome.is_err() {
                resend::note();
            }
            may_retry = false;
        }
    }

    /// Stops using the connections whose server is `unwanted`.
    pub fn retire(&self, unwanted: impl Fn(&Address) -> bool) {
        for lane in &self.lanes {
            let mut lane = lane.lock();
            let open = lane.as_ref().and_then(|attempt| attempt.success());
            if open.is_some_and(|connection| unwanted(connection.address())) {
                *lane = None;
            }
        }
    }

    /// The lane's connection, and whether this call had to wait for it.
    async fn connection(&self, lane: &Lane) -> Result<(Arc<Connection>, bool), Error> {
        let attempt = {
            let mut lane = lane.lock();
            // In this order: an attempt that succeeds in between is still seen by the second look.
            let running = lane.as_ref().filter(|attempt| attempt.is_running()).cloned();
            let open = lane.as_ref().and_then(|attempt| attempt.success());
            if let Some(connection) = open.filter(|connection| connection.is_usable()) {
                return Ok((Arc::clone(connection), false));
            }
            match running {
                Some(attempt) => attempt,
                None => {
                    let connecting = (self.connect)();
                    let attempt = Flight::start(async { connecting.await.map(Arc::new) })?;
                    Arc::clone(lane.insert(attempt))
                }
            }
        };
        Ok((attempt.wait().await?, true))
    }
}
