use std::{
    thread,
    time::{Duration, SystemTime},
};

use cachekit::inspect::{Change, Changes, Inspector};
use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use crate::{
    failure::Result,
    target::{Missing, Target},
    terminal::{Output, note},
    walk::key_of,
};

const RETRY: Duration = Duration::from_millis(500);

/// Print each set and invalidation, by any process, until interrupted
#[derive(Args)]
pub struct Watch {
    /// Only the changes that can touch this one
    namespace: Option<String>,
}

impl Watch {
    pub fn run(self, target: &Target, output: Output) -> Result {
        target.inspect(Missing::Refuse, |inspector| {
            let mut changes = block_on(inspector.watch())?;
            loop {
                note("watching for sets and invalidations");
                let cause = block_on(self.follow(&mut changes, inspector, output))?;
                note(format_args!("warning: changes are being missed: {cause}"));
                changes = loop {
                    thread::sleep(RETRY);
                    if let Ok(changes) = block_on(inspector.watch()) {
                        break changes;
                    }
                };
            }
        })
    }

    /// Gives the reason why the subscription ended.
    async fn follow(
        &self,
        changes: &mut Changes,
        inspector: &Inspector,
        output: Output,
    ) -> Result<cachekit::Error> {
        loop {
            match changes.next().await {
                Ok(change) => self.print(change, inspector, output)?,
                Err(cause) => return Ok(cause),
            }
        }
    }

    fn print(&self, change: Change, inspector: &Inspector, output: Output) -> Result {
        let (kind, namespace, name) = match change {
            Change::Entry(id) => ("key", Some(id.namespace.clone()), Some(key_of(inspector, &id))),
            Change::Function { namespace, name, .. } => ("function", Some(namespace), Some(name)),
            Change::Namespace(namespace) => ("namespace", Some(namespace), None),
            Change::Tag(tag) => ("tag", None, tag),
            Change::All => ("all", None, None),
            _ => return Ok(()),
        };
        if self.namespace.as_ref().zip(namespace.as_ref()).is_some_and(|(wanted, it)| wanted != it)
        {
            return Ok(());
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let secret = (kind == "tag").then_some("(secret)");
        let subject: Vec<_> =
            namespace.as_deref().into_iter().chain(name.as_deref().or(secret)).collect();
        output.result(
            format!("{time}  {kind:<9}  {}", subject.join("  ")),
            json!({ "time": time, "kind": kind, "namespace": namespace, "name": name }),
        )
    }
}
