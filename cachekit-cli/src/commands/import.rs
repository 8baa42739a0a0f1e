use std::{collections::BTreeMap, path::PathBuf};

use cachekit::{Ttl, inspect::Inspector};
use clap::Args;
use serde_json::json;

use crate::{
    arguments,
    failure::Result,
    target::{Missing, Target},
    terminal::{Consent, Output, humane, note, say_if_interrupted},
    transfer::{InputFile, import},
    walk::Walk,
};

/// Store each record of a CSV, JSON or JSON Lines file, once the whole file has been checked
#[derive(Args)]
pub struct Import {
    namespace: String,
    /// Compressed or not; - is standard input
    file: PathBuf,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    settings: import::Settings,
}

impl Import {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let Self { namespace, file, consent, settings } = &self;
        let (format, no_renames) = (arguments::format(settings.format, file)?, BTreeMap::new());
        let input = InputFile::open(file)?;
        let name = input.name.clone();
        let import = import::Import::check(input, format, settings, &no_renames)?;
        import.notes.iter().for_each(|text| note(format_args!("note: {text}")));
        let (total, duplicates) = (import.total(), import.duplicates());
        let ttl = target.with(Missing::Create, |cache| {
            let inspector = Inspector::new(cache)?;
            if total > 0
                && !consent.is_given()
                && Walk::new(&inspector, Some(namespace)).next()?.is_some()
            {
                consent.ask(format_args!("overwrite the keys of {namespace} that the file has"))?;
            }
            say_if_interrupted("Some of the file may be stored; it is safe to import again")?;
            let last =
                import.store(&inspector.namespace(namespace)?, settings.ttl.unwrap_or_default())?;
            Ok(last.and_then(|key| cache.blocking().namespace(namespace).ttl(&key).ok()?))
        })?;
        let mut text = format!("imported {} to {namespace}", humane::records(total));
        if let Some(ttl) = ttl {
            let left = if let Ttl::For(left) = ttl { Some(left) } else { None };
            text += &format!("; TTL {}", humane::new_ttl(settings.ttl, left));
        }
        if duplicates > 0 {
            text += &format!("; left out {duplicates} with the key of another");
        }
        if total == 0 {
            note(format_args!("warning: {} has no records", name.display()));
        }
        output.result(
            text,
            json!({ "namespace": namespace, "imported": total, "duplicates": duplicates }),
        )
    }
}
