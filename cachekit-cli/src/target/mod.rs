//! Finding the cache that a command is about.

mod store;

use std::{
    env,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use cachekit::{
    Cache, CacheBuilder,
    inspect::{self, Inspector},
};
use clap::Args;

pub use self::store::{Missing, Opening, Role};
use crate::failure::{Exit, Failure, Result};

/// A command has no body to fall back on, so it waits longer than a program would.
const PATIENCE: &str = "20s";
const EMBEDDED: &str = "cachekit.db";
const LARGEST_KEY_FILE: u64 = 64 << 10;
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
    /// What the store is to the programs that use it [default: by what it holds]
    #[arg(long, global = true, value_name = "ROLE")]
    store_role: Option<Role>,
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

impl Target {
    /// Runs `work` on the cache, and then stores any writes that it left queued.
    pub fn with<T>(
        &self,
        opening: impl Into<Opening>,
        work: impl FnOnce(&Cache) -> Result<T>,
    ) -> Result<T> {
        let opening: Opening = opening.into();
        let create = opening.missing == Missing::Create;
        let builder = self.builder(opening, |file, name| inspect::from_file(file, name, create))?;
        let builder = self.with_master_keys(builder)?;
        let builder = builder.timeout(PATIENCE).min_timeout(PATIENCE).disabled(false);
        let cache = builder.local_copies(false).build()?;
        let outcome = work(&cache);
        let stored = cache.blocking().shutdown().map_err(|cause| Failure::new(Exit::Cache, cause));
        let inspector = Inspector::new(&cache)?;
        let announced = inspector.check_announced();
        drop(cache);
        inspector.close();
        let value = outcome?;
        stored?;
        announced?;
        Ok(value)
    }

    /// [`with`](Self::with), for a command that looks at what is stored.
    pub fn inspect<T>(
        &self,
        opening: impl Into<Opening>,
        work: impl FnOnce(&Inspector) -> Result<T>,
    ) -> Result<T> {
        self.with(opening, |cache| work(&Inspector::new(cache)?))
    }

    /// The same, or the gateway's own store if no cache is named.
    pub fn or_embedded(self) -> Self {
        match self.places() {
            (None, None, None) => Self { store: Some(format!("sqlite:{EMBEDDED}")), ..self },
            _ => self,
        }
    }

    /// The same, if a gateway has left its own store here.
    pub fn or_found(self) -> Self {
        if Path::new(EMBEDDED).is_file() { self.or_embedded() } else { self }
    }

    /// Whether a configuration file has the cache's settings.
    pub fn is_configured(&self) -> bool {
        self.places().2.is_some()
    }

    /// For a server, which keeps copies and warms up as any program does.
    pub fn lasting(&self, opening: Opening) -> Result<CacheBuilder> {
        let builder = self.builder(opening, CacheBuilder::from_file)?;
        Ok(self.with_master_keys(builder)?.disabled(false))
    }

    /// Redis, the store and the configuration file.
    fn places(&self) -> (Option<String>, Option<String>, Option<PathBuf>) {
        // Any flag that names a place beats every variable that does.
        match (&self.redis, &self.store, &self.config) {
            (None, None, None) => match variable("CACHEKIT_CONFIG") {
                Some(config) => (None, None, Some(config.into())),
                None => {
                    let redis = variable("CACHEKIT_REDIS_URL").or_else(|| variable("REDIS_URL"));
                    let redis = redis.filter(|url| !url.eq_ignore_ascii_case("off"));
                    (redis, variable("CACHEKIT_STORE"), None)
                }
            },
            (redis, store, config) => (redis.clone(), store.clone(), config.clone()),
        }
    }

    /// `from_file` reads a cache of a configuration file, and opens its stores.
    fn builder(
        &self,
        opening: Opening,
        from_file: impl FnOnce(PathBuf, &str) -> std::result::Result<CacheBuilder, cachekit::Error>,
    ) -> Result<CacheBuilder> {
        let (redis, store, config) = self.places();
        if self.store_role.is_some() && store.is_none() {
            return Err(Failure::usage("--store-role needs --store"));
        }
        match (redis, store, config) {
            (None, None, Some(config)) => {
                let builder = from_file(config, self.cache.as_deref().unwrap_or("default"))?;
                Ok(self.key_prefix.iter().fold(builder, CacheBuilder::key_prefix))
            }
            (_, _, Some(_)) => {
                Err(Failure::usage("--config cannot be used with --redis or --store"))
            }
            _ if self.cache.is_some() => Err(Failure::usage("--cache needs --config")),
            (None, None, None) => Err(Failure::usage(
                "no cache is named: give --redis, --store or --config, or set CACHEKIT_REDIS_URL",
            )),
            (redis, store, None) => {
                let prefix = self.key_prefix.clone().or_else(|| variable("CACHEKIT_KEY_PREFIX"));
                let bare = || {
                    Cache::builder()
                        .key_prefix(prefix.clone().unwrap_or_default())
                        .timeout(PATIENCE)
                };
                let redis = redis.as_deref();
                let mut builder = redis.into_iter().fold(bare(), CacheBuilder::redis);
                if let Some(key) = variable(MASTER_KEY).filter(|_| self.master_key_file.is_none()) {
                    let previous = variable(PREVIOUS_MASTER_KEYS).unwrap_or_default();
                    builder = builder.master_key(key).previous_master_keys(keys(&previous));
                }
                let Some(store) = store else { return Ok(builder) };
                if store.strip_prefix("sqlite:") == Some(EMBEDDED)
                    && opening.missing == Missing::Create
                {
                    create_private(EMBEDDED);
                }
                store::Wanted { role: self.store_role, opening, redis, bare: &bare }
                    .add(&store, builder)
            }
        }
    }

    fn with_master_keys(&self, builder: CacheBuilder) -> Result<CacheBuilder> {
        let Some(path) = &self.master_key_file else { return Ok(builder) };
        let mut text = String::new();
        // The path is not shown: it may be the key itself, given by mistake.
        File::open(path)
            .and_then(|file| {
                crate::text::decode(file.take(LARGEST_KEY_FILE)).read_to_string(&mut text)
            })
            .map_err(|cause| Failure::new(Exit::File, cause).at("--master-key-file"))?;
        let mut keys = keys(&text);
        Ok(builder.master_key(keys.next().unwrap_or_default()).previous_master_keys(keys))
    }
}

/// It holds the hashes of passwords. If this fails, the file is there or opening it says why.
fn create_private(path: &str) {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let _usually_there = options.write(true).create_new(true).open(path);
}

fn keys(list: &str) -> impl Iterator<Item = &str> {
    list.split(|it: char| it.is_whitespace() || it == ',').filter(|it| !it.is_empty())
}

/// A blank variable counts as not set, as it does for the library.
fn variable(name: &str) -> Option<String> {
    let value = env::var_os(name)?.to_string_lossy().trim().to_owned();
    Some(value).filter(|value| !value.is_empty())
}
