//! Finding the cache that a command is about.

use std::{
    env,
    path::{Path, PathBuf},
};

use cachekit::{
    Cache, CacheBuilder, Error,
    backend::{Backend, PostgresBackend, RedbBackend, SqliteBackend},
};
use clap::{Args, ValueEnum};

use crate::failure::{Exit, Failure, Result};

const MASTER_KEY: &str = "CACHEKIT_MASTER_KEY";
const PREVIOUS_MASTER_KEYS: &str = "CACHEKIT_PREVIOUS_MASTER_KEYS";

/// It has no `Debug`, since a URL can hold a password.
#[derive(Args)]
#[command(next_help_heading = "Finding the cache")]
pub struct Target {
    /// A Redis server, Sentinel or Cluster [env: CACHEKIT_REDIS_URL, REDIS_URL]
    #[arg(long, global = true, value_name = "URL")]
    redis: Option<String>,
    /// sqlite:PATH, redb:PATH or a PostgreSQL URL; below Redis if both are given [env: CACHEKIT_STORE]
    #[arg(long, global = true)]
    store: Option<String>,
    /// What the store is to the programs that use it
    #[arg(long, global = true)]
    role: Option<Role>,
    /// A TOML file of named caches [env: CACHEKIT_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The cache in that file [default: default]
    #[arg(long, global = true, value_name = "NAME")]
    cache: Option<String>,
    /// The cache's key_prefix [env: CACHEKIT_KEY_PREFIX]
    #[arg(long, global = true, value_name = "PREFIX")]
    key_prefix: Option<String>,
    /// A file with the master key, and then any previous ones [env: CACHEKIT_MASTER_KEY]
    #[arg(long, global = true, value_name = "FILE")]
    master_key_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Role {
    /// A tier of the cache
    Tier,
    /// The source of truth of its namespaces
    Source,
}

/// Whether a command may make a store's file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Refuse,
    Create,
}

impl Target {
    /// Runs `work` on the cache, and then stores any writes that it left queued.
    pub fn with<T>(&self, missing: Missing, work: impl FnOnce(&Cache) -> Result<T>) -> Result<T> {
        let cache = self.builder(missing)?.local_copies(false).build()?;
        let outcome = work(&cache);
        let stored = cache.blocking().shutdown().map_err(|cause| Failure::new(Exit::Cache, cause));
        outcome.and_then(|value| stored.map(|()| value))
    }

    fn builder(&self, missing: Missing) -> Result<CacheBuilder> {
        // Any flag that names a place beats every variable that does.
        let (redis, store, config) = match (&self.redis, &self.store, &self.config) {
            (None, None, None) => match variable("CACHEKIT_CONFIG") {
                Some(config) => (None, None, Some(config.into())),
                None => {
                    let redis = variable("CACHEKIT_REDIS_URL").or_else(|| variable("REDIS_URL"));
                    (redis, variable("CACHEKIT_STORE"), None)
                }
            },
            (redis, store, config) => (redis.clone(), store.clone(), config.clone()),
        };
        if self.role.is_some() && store.is_none() {
            return Err(Failure::usage("--role needs --store"));
        }
        let builder = match (redis, store, config) {
            (None, None, Some(config)) => {
                CacheBuilder::from_file(config, self.cache.as_deref().unwrap_or("default"))?
            }
            (_, _, Some(_)) => {
                return Err(Failure::usage("--config cannot be used with --redis or --store"));
            }
            _ if self.cache.is_some() => return Err(Failure::usage("--cache needs --config")),
            (None, None, None) => {
                return Err(Failure::usage(
                    "no cache is named: give --redis, --store or --config, or set CACHEKIT_REDIS_URL",
                ));
            }
            (redis, store, None) => {
                let mut builder = Cache::builder().timeout("10s").min_timeout("10s");
                builder = redis.into_iter().fold(builder, CacheBuilder::redis);
                builder = variable("CACHEKIT_KEY_PREFIX")
                    .into_iter()
                    .fold(builder, CacheBuilder::key_prefix);
                let previous = variable(PREVIOUS_MASTER_KEYS).unwrap_or_default();
                if let Some(key) = variable(MASTER_KEY) {
                    builder = builder.master_key(key).previous_master_keys(keys(&previous));
                }
                match store {
                    Some(store) => self.add_store(builder, &store, missing)?,
                    None => builder,
                }
            }
        };
        let builder = self.key_prefix.iter().fold(builder, CacheBuilder::key_prefix);
        let Some(path) = &self.master_key_file else { return Ok(builder) };
        // The path is not shown: it may be the key itself, given by mistake.
        let text = std::fs::read_to_string(path)
            .map_err(|cause| Failure::new(Exit::File, cause).at("--master-key-file"))?;
        let mut keys = keys(&text);
        Ok(builder.master_key(keys.next().unwrap_or_default()).previous_master_keys(keys))
    }

    fn add_store(
        &self,
        builder: CacheBuilder,
        store: &str,
        missing: Missing,
    ) -> Result<CacheBuilder> {
        let file = |path| match Path::new(path).try_exists() {
            Ok(false) if missing == Missing::Refuse => {
                Err(Failure::usage(format_args!("--store: there is no file {path}")))
            }
            _ => Ok(path),
        };
        match store.split_once(':') {
            Some(("sqlite", path)) => self.add(builder, SqliteBackend::open(file(path)?)),
            Some(("redb", path)) => self.add(builder, RedbBackend::open(file(path)?)),
            Some(("postgres" | "postgresql", _)) => self.add(builder, PostgresBackend::new(store)),
            _ => Err(Failure::usage("--store: expected sqlite:PATH, redb:PATH or postgres://…")),
        }
    }

    fn add(
        &self,
        builder: CacheBuilder,
        store: std::result::Result<impl Backend, Error>,
    ) -> Result<CacheBuilder> {
        Ok(match self.role {
            Some(Role::Source) => builder.source(store?),
            Some(Role::Tier) | None => builder.backend(store?),
        })
    }
}

fn keys(list: &str) -> impl Iterator<Item = &str> {
    list.split(|it: char| it.is_whitespace() || matches!(it, ',' | '\u{feff}'))
        .filter(|it| !it.is_empty())
}

/// A blank variable counts as not set, as it does for the library.
fn variable(name: &str) -> Option<String> {
    let value = env::var_os(name)?.to_string_lossy().trim().to_owned();
    Some(value).filter(|value| !value.is_empty())
}
