//! `store = "redis"`.

use cachekit_backends::{Error, RedisBackend, RedisConfig};

use super::{Opener, Setter, Store};

const KEYS: &[Setter<RedisConfig>] = &[
    ("username", |redis, it| Ok(redis.username(it.text()?))),
    ("password", |redis, it| Ok(redis.password(it.text()?))),
    ("database", |redis, it| Ok(redis.database(it.count()?))),
    ("sentinel_username", |redis, it| Ok(redis.sentinel_username(it.text()?))),
    ("sentinel_password", |redis, it| Ok(redis.sentinel_password(it.text()?))),
    ("connections", |redis, it| Ok(redis.connections(it.count()?))),
    ("tls", |redis, it| Ok(redis.tls(it.flag()?))),
    ("ca", |redis, it| Ok(redis.ca_file(it.path()?))),
];
const OTHERS: &[&str] = &["store", "url", "cert", "key"];

pub(super) fn read(store: Store<'_>, require_tls: bool) -> Result<Opener<'_>, Error> {
    let table = &store.table;
    table.check_keys(KEYS, OTHERS)?;
    let url = table.require("url")?;
    let mut config = table.apply(RedisConfig::new(url.text()?), KEYS, OTHERS)?;
    if table.get("cert").or(table.get("key")).is_some() {
        config =
            config.client_cert_files(table.require("cert")?.path()?, table.require("key")?.path()?);
    }
    if require_tls {
        config = config.require_tls(true);
    }
    let backend = RedisBackend::new(config).map_err(|cause| store.blame(&cause, "redis ", &url))?;
    Ok(store.ready(backend))
}
