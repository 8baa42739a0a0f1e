use std::collections::BTreeMap;

use cachekit::inspect::{Inspector, Orphans};
use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use crate::{
    failure::Result,
    target::{Missing, Target},
    terminal::{Output, Progress, Table, humane, note},
    walk::Walk,
};

/// Count the entries and bytes of each namespace and function
#[derive(Args)]
pub struct Ls {
    /// Only this one
    namespace: Option<String>,
}

impl Ls {
    pub fn run(self, target: &Target, output: Output) -> Result {
        target.inspect(Missing::Refuse, |inspector| {
            let mut walk = Walk::new(inspector, self.namespace.as_deref());
            let (mut totals, progress) = (BTreeMap::<_, (u64, u64)>::new(), Progress::counter("Counting"));
            while let Some(entry) = walk.next()? {
                let id = entry.id();
                let total = totals.entry((id.namespace.clone(), id.function.clone())).or_default();
                *total = (total.0 + 1, total.1 + entry.bytes().len() as u64);
                progress.advance(1);
            }
            drop(progress);
            // Above a source of truth, a walk does not meet the copies of keys.
            let may_have_orphans = walk.has_met_absent || inspector.has_source();
            let orphans = may_have_orphans.then(|| self.orphans(inspector)).flatten();
            if totals.is_empty() && orphans.is_none() {
                note("no entries. A cache with a key prefix needs --key-prefix, and an interop namespace shows once Rust has used it");
            }
            let mut table = Table::new(output, ["NAMESPACE", "FUNCTION", ">ENTRIES", ">SIZE"]);
            for ((namespace, function), (entries, bytes)) in totals {
                let keys = if inspector.has_source() { "(records)" } else { "(keys)" };
                table.row(
                    [&namespace, function.as_deref().unwrap_or(keys), &entries.to_string(), &humane::size(bytes)],
                    json!({ "namespace": namespace, "function": function, "entries": entries, "bytes": bytes }),
                )?;
            }
            table.finish()?;
            orphans.iter().for_each(note);
            walk.finish()
        })
    }

    /// What there is to say of them. A failure to count them does not spoil the listing.
    fn orphans(&self, inspector: &Inspector) -> Option<String> {
        let progress = Progress::counter("Looking for orphans in");
        let count =
            inspector.count_orphans(self.namespace.as_deref(), |read| progress.advance(read));
        match block_on(count) {
            Ok(Orphans { entries: 0, .. }) => None,
            Ok(Orphans { entries, bytes, .. }) => Some(format!(
                "note: left out {} ({}) that a clear or a tag has orphaned; `cachekit invalidate orphans` frees the space",
                humane::entries(entries),
                humane::size(bytes),
            )),
            Err(cause) => Some(format!("warning: orphaned entries were not counted: {cause}")),
        }
    }
}
