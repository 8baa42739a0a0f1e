//! What the gateway counts beside its cache's own statistics.

use std::{
    fmt::Write,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use serde_json::{Map, Value, json};

use super::refusal::Cause;

const PROTOCOLS: [&str; 3] = ["http", "resp", "amqp"];
const OUTCOMES: [&str; 4] = ["ok", "denied", "refused", "failed"];

#[derive(Clone, Copy)]
pub enum Protocol {
    Http,
    Resp,
    #[cfg(feature = "rabbitmq")]
    Amqp,
}

#[derive(Default)]
pub struct Meters {
    requests: [[AtomicU64; OUTCOMES.len()]; PROTOCOLS.len()],
    connections: [AtomicU64; PROTOCOLS.len()],
}

/// Counts as an open connection.
pub struct Open<'a>(&'a AtomicU64);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Meters {
    pub fn count(&self, protocol: Protocol, refusal: Option<Cause>) {
        let outcome = match refusal {
            None | Some(Cause::NotFound) => 0,
            Some(Cause::Unauthenticated | Cause::Forbidden | Cause::TooManyAttempts) => 1,
            Some(cause) if cause.status_and_code().0 < 500 => 2,
            Some(_) => 3,
        };
        self.requests[protocol as usize][outcome].fetch_add(1, Relaxed);
    }

    pub fn open(&self, protocol: Protocol) -> Open<'_> {
        let connections = &self.connections[protocol as usize];
        connections.fetch_add(1, Relaxed);
        Open(connections)
    }

    pub fn connections(&self, protocol: Protocol) -> u64 {
        self.connections[protocol as usize].load(Relaxed)
    }

    pub fn to_json(&self) -> Value {
        let protocol = |at: usize| {
            let counts = OUTCOMES.iter().zip(&self.requests[at]);
            let requests: Map<_, _> = counts
                .map(|(name, count)| (name.to_string(), count.load(Relaxed).into()))
                .collect();
            json!({ "connections": self.connections[at].load(Relaxed), "requests": requests })
        };
        PROTOCOLS.iter().enumerate().map(|(at, name)| (*name, protocol(at))).collect()
    }

    pub fn to_prometheus(&self) -> String {
        const REQUESTS: &str = "cachekit_gateway_requests_total";
        const CONNECTIONS: &str = "cachekit_gateway_connections";
        let mut requests =
            format!("# HELP {REQUESTS} Requests, by outcome.\n# TYPE {REQUESTS} counter\n");
        let mut open =
            format!("# HELP {CONNECTIONS} Open connections.\n# TYPE {CONNECTIONS} gauge\n");
        for (at, protocol) in PROTOCOLS.iter().enumerate() {
            for (outcome, count) in OUTCOMES.iter().zip(&self.requests[at]) {
                let labels = format_args!(r#"protocol="{protocol}",outcome="{outcome}""#);
                let _infallible =
                    writeln!(requests, "{REQUESTS}{{{labels}}} {}", count.load(Relaxed));
            }
            let count = self.connections[at].load(Relaxed);
            let _infallible = writeln!(open, r#"{CONNECTIONS}{{protocol="{protocol}"}} {count}"#);
        }
        requests + &open
    }
}
