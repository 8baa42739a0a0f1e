//! The Lua scripts, and running one on a server that may not know it yet.

use std::sync::LazyLock;

use redis::{Cmd, Value};

use super::{deployment::Deployment, failure::Refusal, wire};
use crate::Error;

pub(super) static LEASE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("lease.lua")));
pub(super) static STAMPS: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("stamps.lua")));

pub(super) struct Script {
    source: &'static str,
    digest: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, digest: redis::Script::new(source).get_hash().to_owned() }
    }

    /// Runs the commands that `finish` makes of the call. It gets the call with its `keys`, adds
    /// the arguments, and returns the call first.
    pub async fn run<const N: usize>(
        &self,
        deployment: &Deployment,
        route: &str,
        keys: &[&str],
        finish: impl Fn(Cmd) -> [Cmd; N],
    ) -> Result<[Value; N], Error> {
        let pipeline_of = |name, script| {
            let mut call = wire::command(name, &[script]);
            call.arg(keys.len()).arg(keys);
            wire::pipeline(finish(call))
        };
        let mut pipeline = pipeline_of("EVALSHA", &self.digest);
        let mut replies = deployment.send(route, &pipeline).await?;
        if replies.first().is_some_and(|reply| Refusal::NoScript.is(reply)) {
            // EVAL also loads it, on the very node that needs it.
            pipeline = pipeline_of("EVAL", self.source);
            replies = deployment.send(route, &pipeline).await?;
        }
        wire::accepted(&pipeline, replies)
    }
}
