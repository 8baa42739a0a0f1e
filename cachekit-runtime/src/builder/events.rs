//! The builder's settings for events.

use std::time::Duration;

use super::{CacheBuilder, between};
use crate::{
    events::{
        delivery::{Planned, Sink},
        route::Route,
    },
    limits,
    units::IntoDuration,
};

/// [Events](crate::events).
impl CacheBuilder {
    /// Sends the [events](crate::events) that `route` chooses to `sink`. Logs and
    /// [`health`](crate::Cache::health) call it `name`. A route with hits or misses turns on
    /// [`read_events`](Self::read_events).
    pub fn sink(self, name: impl Into<String>, sink: impl Sink, route: Route) -> Self {
        let name = name.into();
        let route = if self.topology.sinks.iter().any(|other| other.name == name) {
            Err(format!("there are two named {name:?}"))
        } else {
            route.check().map_err(|cause| format!("{name:?}: {cause}"))
        };
        self.set("sink", route, |builder, route| {
            builder.topology.sinks.push(Planned { name, sink: Box::new(sink), route });
        })
    }

    /// What this process is called in its events. Random by default, and new at each start.
    pub fn node(self, name: impl Into<String>) -> Self {
        let name = name.into();
        let checked = limits::check_name("name", &name).map_err(|refusal| refusal.to_string());
        self.set("node", checked, |builder, ()| builder.settings.events.node = Some(name))
    }

    /// Lets subscribers ask for hits and misses. Every hit of a function then computes its storage
    /// key, which makes it several times slower, whether or not anybody listens. Off by default.
    pub fn read_events(mut self, allowed: bool) -> Self {
        self.settings.events.reads = allowed;
        self
    }

    /// How long [`flush`](crate::Cache::flush) and [`shutdown`](crate::Cache::shutdown) wait for
    /// sinks, and `shutdown` for refreshes before that. 2 seconds by default.
    pub fn drain_timeout(self, timeout: impl IntoDuration) -> Self {
        self.set("drain_timeout", between(timeout, Duration::ZERO), |builder, it| {
            builder.settings.events.drain = it
        })
    }
}
