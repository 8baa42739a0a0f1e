//! Durable stores by address, so that a test and its child processes open the same one.

use cachekit::{
    Cache, CacheBuilder,
    backend::{PostgresBackend, RedbBackend, SqliteBackend},
};

/// What a store is to a cache.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// A shared tier.
    Tier,
    /// The source of truth.
    Source,
}

/// A builder whose deadlines a busy machine cannot miss.
pub fn patient() -> CacheBuilder {
    Cache::builder().timeout("60s").min_timeout("60s")
}

/// Adds the store at `address`: `sqlite:PATH`, `redb:PATH`, or a PostgreSQL URL.
pub fn add(builder: CacheBuilder, role: Role, address: &str) -> CacheBuilder {
    fn with(
        builder: CacheBuilder,
        role: Role,
        store: impl cachekit::backend::Backend,
    ) -> CacheBuilder {
        match role {
            Role::Tier => builder.backend(store),
            Role::Source => builder.source(store),
        }
    }
    match address.split_once(':') {
        Some(("sqlite", path)) => with(builder, role, SqliteBackend::open(path).expect("it opens")),
        Some(("redb", path)) => with(builder, role, RedbBackend::open(path).expect("it opens")),
        _ => with(builder, role, PostgresBackend::new(address).expect("the URL is valid")),
    }
}
