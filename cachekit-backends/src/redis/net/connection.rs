//! One multiplexed connection, which finds out when it has died in silence.

use std::sync::Arc;

use parking_lot::Mutex;
use redis::{Pipeline, Value};
use tokio::runtime::Handle;

use super::{OnAbandon, Task, Traffic, line::Line};
use crate::{
    Error,
    net::runtime,
    redis::{address::Address, failure, wire},
};

pub(in crate::redis) struct Connection {
    address: Address,
    line: Arc<Line>,
    _driver: Task,
    traffic: Traffic,
    check: Mutex<Option<Task>>,
    /// A caller may drop its future outside the runtime's context.
    runtime: Handle,
}

impl Connection {
    pub(super) fn new(address: Address, line: Arc<Line>, traffic: Traffic) -> Result<Self, Error> {
        Ok(Self {
            address,
            _driver: Task::spawn(Arc::clone(&line).drive())?,
            line,
            traffic,
            check: Mutex::new(None),
            runtime: runtime()?,
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn is_usable(&self) -> bool {
        self.line.is_open()
    }

    /// One reply for each command, which may be the server's refusal. An `Err` means that the
    /// connection is lost.
    pub async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let impatience = OnAbandon::new(|| self.check_for_life());
        let replies = self.line.send(pipeline).await;
        impatience.disarm();
        replies.map_err(|cause| failure::lost(&self.address, cause))
    }

    /// Closes the connection unless it answers a PING. Any answer will do, even a refusal.
    fn check_for_life(&self) {
        let mut check = self.check.lock();
        if check.as_ref().is_some_and(|check| !check.is_finished()) {
            return;
        }
        let (line, traffic) = (Arc::clone(&self.line), self.traffic.clone());
        let _context = self.runtime.enter();
        *check = Task::spawn(async move {
            let ping = wire::pipeline([wire::command("PING", &[])]);
            if traffic.wait_for(line.send(&ping)).await.is_none() {
                line.close("it went silent");
            }
        })
        .ok();
    }
}
