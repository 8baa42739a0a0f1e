use std::collections::BTreeSet;

use cachekit::{Cache, inspect::Inspector};
use clap::{Args, Subcommand};
use futures_lite::future::block_on;
use serde_json::json;

use crate::{
    failure::Result,
    functions,
    target::{Missing, Target},
    terminal::{Consent, Output, note},
    walk::ids_of,
};

/// Invalidate by key, function, tag or namespace, in every tier and process
#[derive(Args)]
pub struct Invalidate {
    #[command(subcommand)]
    scope: Scope,
}

// The scope is a word of its own, so that an empty shell variable cannot widen it.
#[derive(Subcommand)]
enum Scope {
    /// Some entries
    Key {
        namespace: String,
        /// As `keys` lists them
        #[arg(required = true)]
        keys: Vec<String>,
        #[command(flatten)]
        records: Records,
        #[command(flatten)]
        consent: Consent,
    },
    /// Every entry of a function
    Function {
        namespace: String,
        /// As `ls` lists it, or the end of its path
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Every entry with a tag
    Tag {
        tag: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Every entry of a namespace
    Namespace {
        namespace: String,
        #[command(flatten)]
        records: Records,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args, Clone, Copy)]
struct Records {
    /// Delete the records in the source of truth too, and not only their copies
    #[arg(long)]
    delete: bool,
}

impl Records {
    /// Whether any are to be deleted.
    fn go(self, inspector: &Inspector) -> bool {
        if inspector.has_source() && !self.delete {
            note("note: records in the source of truth stay, unless --delete is given");
        }
        inspector.has_source() && self.delete
    }
}

impl Invalidate {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let (kind, namespace, names) =
            target.with(Missing::Refuse, |cache| self.scope.apply(cache))?;
        let place =
            namespace.iter().map(|namespace| format!(" in {namespace}")).collect::<String>();
        output.result(
            format!("invalidated the {kind} {}{place}", names.join(", ")),
            json!({ "kind": kind, "namespace": namespace, "names": names }),
        )
    }
}

impl Scope {
    /// Gives the kind, the namespace and the names of what it invalidated.
    fn apply(self, cache: &Cache) -> Result<(&'static str, Option<String>, Vec<String>)> {
        let inspector = Inspector::new(cache)?;
        match self {
            Self::Key { namespace, keys, records, consent } => {
                if records.go(&inspector) {
                    consent
                        .ask(format_args!("delete {} from the source of truth", keys.join(", ")))?;
                    cache.blocking().namespace(&namespace).delete_many(&keys)?;
                }
                for id in keys.iter().flat_map(|key| ids_of(&inspector, &namespace, key)) {
                    block_on(inspector.invalidate(&id))?;
                }
                Ok(("key", Some(namespace), keys))
            }
            Self::Function { namespace, name, consent } => {
                let function = functions::resolve(&inspector, &namespace, &name)?;
                let function = function.unwrap_or_else(|| {
                    // Invalidating a name that none has would look like success.
                    note(format_args!("warning: no stored entry of {namespace} is from {name}; `cachekit ls` lists the functions"));
                    name.clone()
                });
                consent.ask(format_args!("invalidate every entry of {function} in {namespace}"))?;
                // A function that has the very name may be computing its first entry.
                for name in BTreeSet::from([&name, &function]) {
                    block_on(inspector.invalidate_function(&namespace, name))?;
                }
                Ok(("function", Some(namespace), vec![function]))
            }
            Self::Tag { tag, consent } => {
                if !inspector.has_master_key() {
                    note(
                        "note: with no master key, the entries of secure functions are not reached",
                    );
                }
                consent.ask(format_args!("invalidate every entry with the tag {tag}"))?;
                cache.blocking().invalidate_tag(&tag)?;
                Ok(("tag", None, vec![tag]))
            }
            Self::Namespace { namespace, records, consent } => {
                if records.go(&inspector) {
                    consent.ask(format_args!(
                        "delete every record of {namespace} from the source of truth"
                    ))?;
                    cache.blocking().namespace(&namespace).clear()?;
                } else {
                    consent.ask(format_args!("invalidate every entry of {namespace}"))?;
                    cache.blocking().clear_namespace(&namespace)?;
                }
                Ok(("namespace", None, vec![namespace]))
            }
        }
    }
}
