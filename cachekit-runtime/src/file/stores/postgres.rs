//! `store = "postgres"`.

use cachekit_backends::{Error, PostgresBackend, PostgresConfig};

use super::{Opener, Setter, Store};

const KEYS: &[Setter<PostgresConfig>] = &[
    ("password", |postgres, it| Ok(postgres.password(it.text()?))),
    ("ca", |postgres, it| Ok(postgres.ca_file(it.path()?))),
    ("pool_size", |postgres, it| Ok(postgres.pool_size(it.count()?))),
    ("schema", |postgres, it| Ok(postgres.schema(it.text()?))),
    ("table", |postgres, it| Ok(postgres.table(it.text()?))),
    ("connect_timeout", |postgres, it| Ok(postgres.connect_timeout(it.duration()?))),
    ("statement_timeout", |postgres, it| Ok(postgres.statement_timeout(it.duration()?))),
    ("sweep_interval", |postgres, it| Ok(postgres.sweep_interval(it.duration()?))),
];
const OTHERS: &[&str] = &["store", "url"];

pub(super) fn read(store: Store<'_>) -> Result<Opener<'_>, Error> {
    store.table.check_keys(KEYS, OTHERS)?;
    let url = store.table.require("url")?;
    let config = store.table.apply(PostgresConfig::new(url.text()?), KEYS, OTHERS)?;
    let backend = PostgresBackend::new(config).map_err(|cause| {
        // The URL's name for `ca`.
        match store.table.get("ca") {
            Some(ca) if cause.to_string().starts_with("postgres sslrootcert") => ca.blame(&cause),
            _ => store.blame(&cause, "postgres ", &url),
        }
    })?;
    Ok(store.ready(backend))
}
