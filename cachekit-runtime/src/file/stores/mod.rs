//! The tables in `tiers`, and `source`.

#[cfg(any(feature = "sqlite", feature = "redb"))]
mod embedded;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "redis")]
pub(super) mod redis;

use cachekit_backends::{Backend, Error, MemoryBackend};

use super::node::{Node, Setter};
use crate::CacheBuilder;

/// Opens a store, and adds it to the builder.
pub(super) type Opener<'a> =
    Box<dyn FnOnce(CacheBuilder, Missing) -> Result<CacheBuilder, Error> + 'a>;

/// What to do about a store whose file is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Missing {
    Create,
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    Refuse,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    Tier,
    Source,
}

/// Each but `memory` is also the name of a cargo feature.
const KINDS: [&str; 5] = ["redis", "postgres", "sqlite", "redb", "memory"];

/// A store's table, and what its cache says of it.
struct Store<'a> {
    table: Node<'a>,
    role: Role,
}

pub(super) fn read<'a>(
    listed: Vec<(Node<'a>, Role)>,
    require_tls: Option<Node<'a>>,
) -> Result<Vec<Opener<'a>>, Error> {
    let tls = require_tls.as_ref().map(Node::flag).transpose()?.unwrap_or(false);
    let (mut openers, mut has_redis) = (Vec::new(), false);
    for (table, role) in listed {
        let named = table.require("store")?;
        let (kind, store) = (named.choice(&KINDS.map(|it| (it, it)))?, Store { table, role });
        has_redis |= kind == "redis";
        openers.push(match kind {
            #[cfg(feature = "redis")]
            "redis" => redis::read(store, tls),
            #[cfg(feature = "postgres")]
            "postgres" => postgres::read(store),
            #[cfg(feature = "sqlite")]
            "sqlite" => embedded::sqlite(store),
            #[cfg(feature = "redb")]
            "redb" => embedded::redb(store),
            "memory" => memory(store),
            feature => Err(lacks(&named, feature)),
        }?);
    }
    match require_tls {
        Some(key) if tls && !has_redis => Err(key.error("it needs a `redis` store")),
        _ => Ok(openers),
    }
}

fn memory(store: Store<'_>) -> Result<Opener<'_>, Error> {
    const KEYS: &[Setter<Option<u64>>] = &[("max_size", |_, it| it.size().map(Some))];
    let size = store.table.apply(None, KEYS, &["store"])?;
    Ok(store.ready(size.map_or_else(MemoryBackend::new, MemoryBackend::with_capacity)))
}

pub(super) fn lacks(key: &Node<'_>, feature: &str) -> Error {
    key.error(format!("this build of cachekit lacks the `{feature}` feature"))
}

impl<'a> Store<'a> {
    /// For a backend that touches nothing until it is used.
    fn ready(self, backend: impl Backend) -> Opener<'a> {
        Box::new(move |builder, _| Ok(self.add(builder, backend)))
    }

    fn add(&self, builder: CacheBuilder, backend: impl Backend) -> CacheBuilder {
        match self.role {
            Role::Tier => builder.backend(backend),
            Role::Source => builder.source(backend),
        }
    }

    /// A backend's `cause`, at the key that it starts with, or else at `usual`.
    #[cfg(any(feature = "redis", feature = "postgres", feature = "sqlite", feature = "redb"))]
    fn blame(&self, cause: &Error, prefix: &str, usual: &Node<'_>) -> Error {
        let message = cause.to_string();
        let setting = message.strip_prefix(prefix).and_then(|it| it.split([' ', ':']).next());
        setting.and_then(|key| self.table.get(key)).as_ref().unwrap_or(usual).blame(cause)
    }
}
