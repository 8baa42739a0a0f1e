//! A primary and a replica under Sentinel.

use crate::{PATIENCE, Redis, RedisBuilder, wait_until};

/// Two servers, and one sentinel that watches them.
#[derive(Debug)]
pub struct Sentinel {
    sentinel: Redis,
    servers: [Redis; 2],
}

impl Sentinel {
    /// The name under which the sentinel knows the primary.
    pub const MASTER_NAME: &str = "main";

    /// Starts all three, and waits until the replica is in sync.
    pub fn start() -> Self {
        Self::with_sentinel(Redis::builder())
    }

    /// As [`start`](Self::start), with settings for the sentinel itself, such as a password.
    pub fn with_sentinel(sentinel: RedisBuilder) -> Self {
        let name = Self::MASTER_NAME;
        let primary = Redis::start();
        let port = primary.port();
        let replica = Redis::builder().config(format!("replicaof 127.0.0.1 {port}")).start();
        // A sentinel looks for replicas when it starts, and then only every ten seconds.
        replica.wait_until_synced();
        let sentinel = sentinel
            .sentinel()
            .config(format!("sentinel monitor {name} 127.0.0.1 {port} 1"))
            // Only a test starts a failover, however long the primary stalls.
            .config(format!("sentinel down-after-milliseconds {name} 600000"))
            .config(format!("sentinel failover-timeout {name} 10000"))
            .start();
        Self { sentinel, servers: [primary, replica] }
    }

    /// `redis+sentinel://127.0.0.1:PORT/main`.
    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/{}", self.sentinel.address(), Self::MASTER_NAME)
    }

    /// The sentinel itself.
    pub fn sentinel(&self) -> &Redis {
        &self.sentinel
    }

    /// The server that the sentinel now names as the primary.
    pub fn primary(&self) -> &Redis {
        &self.servers[self.primary_index()]
    }

    /// The other server.
    pub fn replica(&self) -> &Redis {
        &self.servers[1 - self.primary_index()]
    }

    /// Promotes the replica, and waits until the sentinel names it. The old primary goes on taking
    /// writes, with its sockets open, until [`demote`](Self::demote) or for some seconds.
    pub fn failover(&self) {
        let old = self.primary_index();
        wait_until("the sentinel names a new primary", PATIENCE, || {
            self.primary_index() != old || {
                // Refused until the sentinel knows the replica, and while a failover is under way.
                let _ = self.sentinel.try_query::<()>(&["SENTINEL", "FAILOVER", Self::MASTER_NAME]);
                false
            }
        });
    }

    /// Makes the old primary a replica of the new one, and closes none of its clients' sockets.
    pub fn demote(&self) {
        self.replica().run(&["REPLICAOF", "127.0.0.1", &self.primary().port().to_string()]);
        self.replica().wait_until_synced();
    }

    fn primary_index(&self) -> usize {
        let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::MASTER_NAME];
        let (_, port): (String, u16) = self.sentinel.query(&question);
        usize::from(port == self.servers[1].port())
    }
}
