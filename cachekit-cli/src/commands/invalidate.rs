use cachekit::{
    Cache,
    inspect::{Inspector, Lookup},
};
use clap::{Args, Subcommand};
use futures_lite::future::block_on;
use serde_json::{Value, json};

use super::doctor::try_master_key;
use crate::{
    failure::Result,
    functions,
    target::{Missing, Target},
    terminal::{Consent, Output, Progress, humane, note},
    text::spelling_hint,
    walk::{Walk, ids_of},
};

/// Invalidate by key, function, tag or namespace, in every tier and process
#[derive(Args)]
pub struct Invalidate {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    #[command(flatten)]
    Invalidate(Scope),
    /// Free the space of entries that a clear or a tag has already invalidated
    Orphans {
        /// Only in this one
        namespace: Option<String>,
    },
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
    /// Every entry of a namespace. With --delete, their space in the tiers is freed too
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
        match self.action {
            Action::Invalidate(scope) => scope.run(target, output),
            Action::Orphans { namespace } => {
                let namespace = namespace.as_deref();
                let (text, json) =
                    target.inspect(Missing::Refuse, |it| delete_orphans(it, namespace))?;
                output.result(text, json)
            }
        }
    }
}

impl Scope {
    fn run(self, target: &Target, output: Output) -> Result {
        let (kind, namespace, names) = target.with(Missing::Refuse, |cache| self.apply(cache))?;
        let place =
            namespace.iter().map(|namespace| format!(" in {namespace}")).collect::<String>();
        output.result(
            format!("invalidated the {kind} {}{place}", names.join(", ")),
            json!({ "kind": kind, "namespace": namespace, "names": names }),
        )
    }

    /// Gives the kind, the namespace and the names of what it invalidated.
    fn apply(self, cache: &Cache) -> Result<(&'static str, Option<String>, Vec<String>)> {
        let inspector = Inspector::new(cache)?;
        match self {
            Self::Key { namespace, keys, records, consent } => {
                keys.iter().for_each(|key| warn_of_unknown_key(&inspector, &namespace, key));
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
                    note(format_args!("warning: no stored entry of {namespace} is from {name}; `cachekit ls` lists the functions{}", spelling_hint(&name)));
                    name.clone()
                });
                consent.ask(format_args!("invalidate every entry of {function} in {namespace}"))?;
                functions::invalidate(&inspector, &namespace, &name, Some(&function))?;
                Ok(("function", Some(namespace), vec![function]))
            }
            Self::Tag { tag, consent } => {
                if !inspector.has_master_key() {
                    note(
                        "note: with no master key, the entries of secure functions are not reached",
                    );
                } else if let Ok((1.., 0)) = try_master_key(&inspector) {
                    note(
                        "warning: this master key opens none of the secure entries in a sample. Unless their functions all have a tenant, it is not the key that the programs use, and they are not reached",
                    );
                }
                consent.ask(format_args!("invalidate every entry with the tag {tag}"))?;
                cache.blocking().invalidate_tag(&tag)?;
                Ok(("tag", None, vec![tag]))
            }
            Self::Namespace { namespace, records, consent } => {
                if let Ok(false) = Walk::new(&inspector, Some(&namespace)).lists_any() {
                    let hint = spelling_hint(&namespace);
                    note(format_args!(
                        "warning: nothing is stored in {namespace}; `cachekit ls` lists the namespaces{hint}"
                    ));
                }
                if records.go(&inspector) {
                    consent.ask(format_args!(
                        "delete every record of {namespace} from the source of truth"
                    ))?;
                    cache.blocking().namespace(&namespace).clear()?;
                } else {
                    consent.ask(format_args!("invalidate every entry of {namespace}"))?;
                    cache.blocking().clear_namespace(&namespace)?;
                }
                if records.delete {
                    let deleted = delete_orphans(&inspector, Some(&namespace));
                    let (text, _) = deleted.map_err(|it| {
                        it.and("The namespace is invalidated, but its space is not all freed")
                    })?;
                    note(format_args!("note: {text}"));
                }
                Ok(("namespace", None, vec![namespace]))
            }
        }
    }
}

/// A failure to look must not stop the invalidation.
fn warn_of_unknown_key(inspector: &Inspector, namespace: &str, key: &str) {
    let lookups = block_on(inspector.read(&ids_of(inspector, namespace, key)));
    if lookups.is_ok_and(|lookups| lookups.iter().all(|it| matches!(it, Lookup::Absent))) {
        let hint = spelling_hint(key);
        note(format_args!(
            "warning: {namespace} has no key {key}; `cachekit keys` lists them{hint}"
        ));
    }
}

/// Gives the outcome, as text and as JSON.
fn delete_orphans(inspector: &Inspector, namespace: Option<&str>) -> Result<(String, Value)> {
    let progress = Progress::counter("Deleting the orphans among");
    let orphans = block_on(inspector.delete_orphans(namespace, |read| progress.advance(read)))?;
    let (entries, size) = (humane::entries(orphans.entries), humane::size(orphans.bytes));
    Ok((
        format!("deleted {entries} ({size}) that a clear or a tag had orphaned"),
        json!({ "kind": "orphans", "namespace": namespace, "entries": orphans.entries, "bytes": orphans.bytes }),
    ))
}
