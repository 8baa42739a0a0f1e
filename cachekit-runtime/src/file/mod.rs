//! Named caches from a TOML file.

mod document;
mod node;
mod settings;
mod sinks;
mod stores;
mod variables;

use std::path::Path;

use cachekit_backends::Error;

pub(crate) use self::stores::Missing;
use self::{document::Document, node::Node, settings::Plan};
use crate::{builder::CacheBuilder, registry::Registry};

/// Builds and [registers](crate::register) every `[caches.NAME]` of a TOML file: all of them, or
/// none. Every key and value is checked before any store is opened.
///
/// Needs the `toml` feature.
///
/// # Errors
///
/// [`Config`](crate::ErrorKind::Config) for a mistake in the file,
/// [`AlreadyRegistered`](crate::ErrorKind::AlreadyRegistered) if a name is taken, or the error of a
/// store that cannot be opened. Each names the file, line and key.
///
/// ```no_run
/// cachekit::register_from_file("cachekit.toml")?;
/// let sessions = cachekit::named("sessions")?;
/// # Ok::<(), cachekit::Error>(())
/// ```
pub fn register_from_file(path: impl AsRef<Path>) -> Result<(), Error> {
    let (document, registry) = (Document::read(path.as_ref())?, Registry::current());
    let root = document.parse()?;
    let caches = caches(&Node::root(&document, &root))?;
    let plans = caches.iter().map(|(name, node)| {
        let plan = Plan::read(node)?;
        registry.check_free(name).map_err(|taken| node.blame(&taken))?;
        Ok(plan)
    });
    let plans = plans.collect::<Result<Vec<_>, Error>>()?;
    let built = plans.into_iter().zip(&caches).map(|(plan, (name, node))| {
        Ok((
            (*name).to_owned(),
            plan.open(Missing::Create)?.build().map_err(|cause| node.claim(cause))?,
        ))
    });
    registry.register_all(built.collect::<Result<_, Error>>()?)
}

impl CacheBuilder {
    /// The builder for `[caches.NAME]` of a TOML file, with its stores open. Other caches' settings
    /// are not read, so their variables need not be set. Further calls override the file, and add
    /// tiers below its own.
    ///
    /// Needs the `toml` feature.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if the file has no such cache or a mistake in it, or the
    /// error of a store that cannot be opened. Settings that conflict are left for
    /// [`build`](Self::build), which names their place in the file too.
    ///
    /// ```no_run
    /// # use cachekit::CacheBuilder;
    /// let cache = CacheBuilder::from_file("cachekit.toml", "sessions")?.memory("8MiB").build()?;
    /// # Ok::<(), cachekit::Error>(())
    /// ```
    pub fn from_file(path: impl AsRef<Path>, name: &str) -> Result<Self, Error> {
        Self::read_file(path.as_ref(), name, Missing::Create)
    }

    pub(crate) fn read_file(path: &Path, name: &str, missing: Missing) -> Result<Self, Error> {
        let document = Document::read(path)?;
        let root = document.parse()?;
        let caches = caches(&Node::root(&document, &root))?;
        let Some((_, node)) = caches.iter().find(|(other, _)| *other == name) else {
            let names: Vec<_> = caches.iter().map(|(name, _)| name).collect();
            return Err(document.error(format!("it has no cache {name:?}, only {names:?}")));
        };
        Plan::read(node)?.open(missing)
    }
}

/// There is at least one.
fn caches<'a>(root: &Node<'a>) -> Result<Vec<(&'a str, Node<'a>)>, Error> {
    root.apply((), &[], &["caches"])?;
    let caches = root.get("caches").map(|caches| caches.entries()).transpose()?;
    caches
        .filter(|caches| !caches.is_empty())
        .ok_or_else(|| root.document.error("it has no [caches.NAME] table"))
}
