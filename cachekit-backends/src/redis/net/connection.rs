//! One multiplexed connection, which finds out when it has died in silence.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use redis::{Pipeline, Value, aio::MultiplexedConnection};
use tokio::runtime::Handle;

use super::{OnAbandon, Task, Traffic};
use crate::{
    Error,
    net::runtime,
    redis::{address::Address, failure},
};

pub(in crate::redis) struct Connection {
    address: Address,
    commands: MultiplexedConnection,
    driver: Arc<Task>,
    traffic: Traffic,
    lost: AtomicBool,
    check: Mutex<Option<Task>>,
    /// A caller may drop its future outside the runtime's context.
    runtime: Handle,
}

impl Connection {
    pub(super) fn new(
        address: Address,
        commands: MultiplexedConnection,
        driver: impl Future<Output = ()> + Send + 'static,
        traffic: Traffic,
    ) -> Result<Self, Error> {
        Ok(Self {
            address,
            commands,
            driver: Arc::new(Task::spawn(driver)?),
            traffic,
            lost: AtomicBool::new(false),
            check: Mutex::new(None),
            runtime: runtime()?,
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn is_usable(&self) -> bool {
        !self.lost.load(Relaxed) && !self.driver.is_finished()
    }

    /// One reply for each command, which may be the server's refusal. An `Err` means that the
    /// connection is lost.
    pub async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let impatience = OnAbandon::new(|| self.check_for_life());
        let replies = self.commands.clone().send_packed_commands(pipeline, 0, pipeline.len()).await;
        impatience.disarm();
        replies.map_err(|error| {
            self.lost.store(true, Relaxed);
            failure::of_connection(&self.address, &error)
        })
    }

    /// Closes the connection unless it answers a PING. Any answer will do, even a refusal.
    fn check_for_life(&self) {
        let mut check = self.check.lock();
        if check.as_ref().is_some_and(|check| !check.is_finished()) {
            return;
        }
        let mut commands = self.commands.clone();
        let (driver, traffic) = (Arc::clone(&self.driver), self.traffic.clone());
        let _context = self.runtime.enter();
        *check = Task::spawn(async move {
            let ping = redis::cmd("PING");
            if !matches!(traffic.wait_for(commands.send_packed_command(&ping)).await, Some(Ok(_))) {
                driver.abort();
            }
        })
        .ok();
    }
}
