//! The default cache's settings, from environment variables.

use std::env::{self, VarError};

use cachekit_backends::Error;

use crate::{builder::CacheBuilder, cache::Cache};

const DISABLE: &str = "CACHEKIT_DISABLE";
const MASTER_KEY: &str = "CACHEKIT_MASTER_KEY";
const PREVIOUS_MASTER_KEYS: &str = "CACHEKIT_PREVIOUS_MASTER_KEYS";

/// If a variable is wrong, the cache holds nothing. Caching in memory alone would look like
/// success while it missed every other process's invalidations.
pub(crate) fn default_cache() -> Cache {
    builder().and_then(CacheBuilder::build).unwrap_or_else(|cause| {
        tracing::error!(target: "cachekit", "the default cache is off: {cause}");
        Cache::broken(cause)
    })
}

fn builder() -> Result<CacheBuilder, Error> {
    let mut builder = CacheBuilder::new().disabled(switch(DISABLE)?);
    if let Some(hex) = variable(MASTER_KEY)? {
        builder = builder.master_key_from(MASTER_KEY, &hex);
    }
    if let Some(list) = variable(PREVIOUS_MASTER_KEYS)? {
        variable(MASTER_KEY)?.ok_or_else(|| {
            Error::config(PREVIOUS_MASTER_KEYS, format!("it needs {MASTER_KEY} too"))
        })?;
        let keys = list.split([',', ' ', '\n']).filter(|key| !key.trim().is_empty());
        builder = builder.previous_master_keys_from(PREVIOUS_MASTER_KEYS, keys);
    }
    with_redis(builder)
}

#[cfg(feature = "redis")]
fn with_redis(builder: CacheBuilder) -> Result<CacheBuilder, Error> {
    for name in ["CACHEKIT_REDIS_URL", "REDIS_URL"] {
        if let Some(url) = variable(name)? {
            let backend =
                cachekit_backends::RedisBackend::new(url).map_err(|cause| cause.context(name))?;
            return Ok(builder.backend(backend));
        }
    }
    Ok(builder)
}

/// `REDIS_URL` may be meant for another library, so only cachekit's own variable is an error.
#[cfg(not(feature = "redis"))]
fn with_redis(builder: CacheBuilder) -> Result<CacheBuilder, Error> {
    match variable("CACHEKIT_REDIS_URL")? {
        Some(_) => Err(Error::config(
            "CACHEKIT_REDIS_URL",
            "this build of cachekit lacks the `redis` feature",
        )),
        None => Ok(builder),
    }
}

/// A blank variable counts as not set.
fn variable(name: &str) -> Result<Option<String>, Error> {
    match env::var(name) {
        Ok(value) => Ok(Some(value.trim().to_owned()).filter(|value| !value.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(Error::config(name, "it is not valid UTF-8")),
    }
}

fn switch(name: &str) -> Result<bool, Error> {
    match variable(name)?.map(|value| value.to_ascii_lowercase()).as_deref() {
        Some("1" | "true" | "yes" | "on") => Ok(true),
        None | Some("0" | "false" | "no" | "off") => Ok(false),
        Some(_) => {
            Err(Error::config(name, "expected 1, true, yes or on, or else 0, false, no or off"))
        }
    }
}
