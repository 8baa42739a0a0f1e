//! `--store`: opening it, and telling a tier from a source of truth.

use std::path::Path;

use cachekit::{
    CacheBuilder,
    backend::{Backend, PostgresBackend, RedbBackend, SqliteBackend},
    inspect::Inspector,
};
use clap::ValueEnum;
use futures_lite::future::block_on;

use crate::{
    failure::{Failure, Result},
    terminal::note,
};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// A tier of the cache
    Tier,
    /// The source of truth of its namespaces
    Source,
    /// The source of truth, and the tier of its functions
    Both,
}

/// Whether a command may make a store's file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Refuse,
    Create,
}

/// How a command opens a store.
#[derive(Clone, Copy)]
pub struct Opening {
    pub missing: Missing,
    /// Whether to read a whole file for damage first.
    pub verify: bool,
    /// For a store that holds nothing to tell its role by.
    pub if_empty: Role,
}

impl Opening {
    /// A gateway's clients expect their writes to last.
    pub fn of_gateway(missing: Missing) -> Self {
        Self { if_empty: Role::Source, ..missing.into() }
    }
}

impl From<Missing> for Opening {
    fn from(missing: Missing) -> Self {
        Self { missing, verify: missing == Missing::Create, if_empty: Role::Tier }
    }
}

pub struct Wanted<'a> {
    pub role: Option<Role>,
    pub opening: Opening,
    pub redis: Option<&'a str>,
    /// A cache with the right key prefix, and no store yet.
    pub bare: &'a dyn Fn() -> CacheBuilder,
}

impl Wanted<'_> {
    pub fn add(&self, store: &str, builder: CacheBuilder) -> Result<CacheBuilder> {
        let file = |path| match Path::new(path).try_exists() {
            Ok(false) if self.opening.missing == Missing::Refuse => {
                Err(Failure::usage(format_args!("--store: there is no file {path}")))
            }
            _ => Ok(path),
        };
        match store.split_once(':') {
            Some(("sqlite", path)) => self.attach(
                SqliteBackend::options().verify(self.opening.verify).open(file(path)?)?,
                builder,
            ),
            // Damage that it was not asked to find can make redb panic.
            Some(("redb", path)) => self.attach(RedbBackend::open(file(path)?)?, builder),
            Some(("postgres" | "postgresql", _)) => {
                self.attach(PostgresBackend::new(store)?, builder)
            }
            _ => Err(Failure::usage("--store: expected sqlite:PATH, redb:PATH or postgres://…")),
        }
    }

    fn attach(&self, store: impl Backend + Clone, builder: CacheBuilder) -> Result<CacheBuilder> {
        Ok(match self.role.map_or_else(|| self.role_of(&store), Ok)? {
            Role::Tier => builder.backend(store),
            Role::Source => builder.source(store),
            Role::Both => builder.backend(store.clone()).source(store),
        })
    }

    fn role_of(&self, store: &(impl Backend + Clone)) -> Result<Role> {
        let has_records = holds_any((self.bare)().source(store.clone()))?;
        let has_entries = holds_any((self.bare)().backend(store.clone()))?;
        match (has_records, has_entries) {
            (true, true) => return Ok(Role::Both),
            (true, false) => return Ok(Role::Source),
            (false, true) => return Ok(Role::Tier),
            (false, false) => {}
        }
        // A tier below Redis would have every entry that Redis has.
        let is_no_tier = self.redis.map_or(Ok(false), |url| holds_any((self.bare)().redis(url)))?;
        let (role, taken_as) = match self.opening.if_empty {
            Role::Tier if !is_no_tier => (Role::Tier, "a cache tier"),
            Role::Both if self.redis.is_none() => (Role::Both, "a tier and a source of truth"),
            _ => (Role::Source, "a source of truth"),
        };
        if self.opening.missing == Missing::Create {
            note(format_args!(
                "note: the store is empty, so it is taken as {taken_as}; see --store-role"
            ));
        }
        Ok(role)
    }
}

fn holds_any(cache: CacheBuilder) -> Result<bool> {
    let (inspector, mut cursor) = (Inspector::new(&cache.build()?)?, None);
    loop {
        let page = block_on(inspector.scan(None, cursor.as_deref()))?;
        if !page.ids.is_empty() || page.next.is_none() {
            inspector.close();
            return Ok(!page.ids.is_empty());
        }
        cursor = page.next;
    }
}
