use clap::Args;
use serde_json::json;
use wildmatch::WildMatch;

use crate::{
    failure::Result,
    target::{Missing, Target},
    terminal::{Output, Table, humane},
    walk::{Walk, key_of},
};

/// List a namespace's keys and its functions' entries
#[derive(Args)]
pub struct Keys {
    namespace: String,
    /// What the whole key must match: * is any text, and ? any one character
    #[arg(default_value = "*")]
    pattern: String,
}

impl Keys {
    pub fn run(self, target: &Target, output: Output) -> Result {
        target.inspect(Missing::Refuse, |inspector| {
            let pattern = WildMatch::new(&self.pattern);
            let mut walk = Walk::new(inspector, Some(&self.namespace))
                .only(|id| pattern.matches(&key_of(inspector, id)));
            let mut table = Table::new(output, ["KEY", ">TTL", ">SIZE"]);
            while let Some(entry) = walk.next()? {
                let (key, bytes) = (key_of(inspector, entry.id()), entry.bytes().len() as u64);
                let (function, ttl_ms) =
                    (&entry.id().function, entry.ttl().map(|ttl| ttl.as_millis()));
                table.row(
                    [&key, &humane::ttl(entry.ttl()), &humane::size(bytes)],
                    json!({ "key": key, "function": function, "ttl_ms": ttl_ms, "bytes": bytes }),
                )?;
            }
            table.finish()?;
            walk.finish()
        })
    }
}
