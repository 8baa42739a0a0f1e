//! The default cache's settings, from environment variables.

use std::{
    env::{self, VarError},
    time::Duration,
};

use cachekit_backends::{Backend, Error, ErrorKind, Reply, Stored};

use crate::{builder::CacheBuilder, cache::Cache};

const DISABLE: &str = "CACHEKIT_DISABLE";
const MASTER_KEY: &str = "CACHEKIT_MASTER_KEY";
const PREVIOUS_MASTER_KEYS: &str = "CACHEKIT_PREVIOUS_MASTER_KEYS";
const OWN_URL: &str = "CACHEKIT_REDIS_URL";

/// If one of cachekit's own variables is wrong, the cache holds nothing. Caching in memory alone would
/// look like success while it missed every other process's invalidations.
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
    Ok(match variable(OWN_URL).transpose() {
        None => with_general_url(builder),
        Some(Ok(url)) if url.eq_ignore_ascii_case("off") => builder,
        Some(url) => match url.and_then(|url| connect(OWN_URL, url)) {
            Ok(backend) => builder.backend(backend),
            Err(cause) => {
                tracing::error!(
                    target: "cachekit",
                    "the default cache is off, but for `local` functions: {cause}",
                );
                builder.settings.bad_redis_url = Some(cause.clone());
                builder.settings.broken = Some(cause);
                builder
            }
        },
    })
}

/// `REDIS_URL` may be meant for another library. If it cannot be used, the cache works as it does
/// while Redis is away.
fn with_general_url(mut builder: CacheBuilder) -> CacheBuilder {
    const NAME: &str = "REDIS_URL";
    let Some(url) = variable(NAME).transpose().filter(|_| cfg!(feature = "redis")) else {
        return builder;
    };
    match url.and_then(|url| connect(NAME, url)) {
        Ok(backend) => builder.backend(backend),
        Err(cause) => {
            let message = format!("{cause}; if it is not for cachekit, set {OWN_URL}=off");
            let cause = Error::new(cause.kind(), message);
            tracing::error!(target: "cachekit", "the default cache shares nothing: {cause}");
            builder.settings.bad_redis_url = Some(cause.clone());
            builder.backend(Unreachable(cause))
        }
    }
}

#[cfg(feature = "redis")]
fn connect(name: &str, url: String) -> Result<impl Backend + use<>, Error> {
    cachekit_backends::RedisBackend::new(url).map_err(|cause| cause.context(name))
}

#[cfg(not(feature = "redis"))]
fn connect(name: &str, _: String) -> Result<Unreachable, Error> {
    Err(Error::config(name, "this build of cachekit lacks the `redis` feature"))
}

/// A shared tier that is always away.
struct Unreachable(Error);

impl Unreachable {
    fn fail<T>(&self) -> Reply<'_, T> {
        Box::pin(async { Err(Error::new(ErrorKind::Unavailable, self.0.to_string())) })
    }
}

impl Backend for Unreachable {
    fn get<'a>(&'a self, _: &'a str) -> Reply<'a, Option<Stored>> {
        self.fail()
    }

    fn set<'a>(&'a self, _: &'a str, _: &'a [u8], _: Option<Duration>) -> Reply<'a, ()> {
        self.fail()
    }

    fn delete<'a>(&'a self, _: &'a str) -> Reply<'a, bool> {
        self.fail()
    }

    fn exists<'a>(&'a self, _: &'a str) -> Reply<'a, bool> {
        self.fail()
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
