//! The stores that are a file, and the Bloom filter that only they can have.

use std::path::Path;

use cachekit_backends::{Backend, Error};

use super::{Missing, Node, Opener, Setter, Store};

const OTHERS: &[&str] = &["store", "path", "bloom"];

#[cfg(feature = "sqlite")]
pub(super) fn sqlite(store: Store<'_>) -> Result<Opener<'_>, Error> {
    use cachekit_backends::{SqliteBackend, SqliteOptions};

    const KEYS: &[Setter<SqliteOptions>] = &[
        ("exclusive", |sqlite, it| Ok(sqlite.exclusive(it.flag()?))),
        ("busy_timeout", |sqlite, it| Ok(sqlite.busy_timeout(it.duration()?))),
        ("fsync", |sqlite, it| Ok(sqlite.fsync(it.flag()?))),
        ("max_size", |sqlite, it| Ok(sqlite.max_size(it.size()?))),
        ("sweep_interval", |sqlite, it| Ok(sqlite.sweep_interval(it.duration()?))),
        ("verify", |sqlite, it| Ok(sqlite.verify(it.flag()?))),
    ];
    let options = store.table.apply(SqliteBackend::options(), KEYS, OTHERS)?;
    opener(store, move |path| options.open(path))
}

#[cfg(feature = "redb")]
pub(super) fn redb(store: Store<'_>) -> Result<Opener<'_>, Error> {
    use cachekit_backends::{RedbBackend, RedbOptions};

    const KEYS: &[Setter<RedbOptions>] = &[
        ("max_size", |redb, it| Ok(redb.max_size(it.size()?))),
        ("sweep_interval", |redb, it| Ok(redb.sweep_interval(it.duration()?))),
        ("verify", |redb, it| Ok(redb.verify(it.flag()?))),
    ];
    let options = store.table.apply(RedbBackend::options(), KEYS, OTHERS)?;
    opener(store, move |path| options.open(path))
}

fn opener<'a, B: Backend>(
    store: Store<'a>,
    open: impl FnOnce(&Path) -> Result<B, Error> + 'a,
) -> Result<Opener<'a>, Error> {
    let key = store.table.require("path")?;
    let path = key.path()?;
    #[cfg(feature = "bloom")]
    let bloom = store.table.get("bloom").map(|key| key.count().map(|it| (it, key))).transpose()?;
    #[cfg(not(feature = "bloom"))]
    if let Some(key) = store.table.get("bloom") {
        return Err(super::lacks(&key, "bloom"));
    }
    Ok(Box::new(move |builder, missing| {
        if missing == Missing::Refuse && matches!(path.try_exists(), Ok(false)) {
            return Err(key.error("there is no such file"));
        }
        let backend =
            open(&path).map_err(|cause| store.blame(&discreet(cause, &key, &path), "", &key))?;
        #[cfg(feature = "bloom")]
        if let Some((expected_keys, key)) = bloom {
            let filter = cachekit_backends::Bloom::new(backend, expected_keys);
            return Ok(store.add(builder, filter.map_err(|cause| key.blame(&cause))?));
        }
        Ok(store.add(builder, backend))
    }))
}

/// A store names its file or folder, which may hold a variable's value.
fn discreet(cause: Error, key: &Node<'_>, path: &Path) -> Error {
    if !key.has_variables() {
        return cause;
    }
    let named = path.ancestors().take(2).filter(|path| path.parent().is_some());
    let hide = |message: String, path: &Path| message.replace(&*path.to_string_lossy(), "<hidden>");
    Error::new(cause.kind(), named.fold(cause.to_string(), hide))
}
