//! Keys, values and lifetimes as the table holds them.

use std::{
    borrow::Cow,
    time::{Duration, Instant},
};

use sha2::{Digest, Sha256};
use tokio_postgres::{Row, types::FromSql};

use super::failure;
use crate::{Error, ErrorKind, Stored, lifetime};

/// How much of a key is indexed as it is. A B-tree refuses entries over about 2,700 bytes.
pub(super) const HEAD: usize = 1024;

/// PostgreSQL closes the connection at a message of 1 GiB.
const MAX_STATEMENT: usize = 900 << 20;

/// The primary key of `key`'s row. A long key keeps its head, so that a prefix is still a range,
/// and is longer than any short one.
pub(super) fn id(key: &str) -> Cow<'_, [u8]> {
    match long_key(key) {
        None => key.as_bytes().into(),
        Some(key) => [&key[..HEAD], &Sha256::digest(key)].concat().into(),
    }
}

/// The whole key, where its id does not hold it.
pub(super) fn long_key(key: &str) -> Option<&[u8]> {
    (key.len() > HEAD).then_some(key.as_bytes())
}

pub(super) fn micros(time: Duration) -> i64 {
    time.min(lifetime::LONGEST).as_micros() as i64
}

pub(super) fn duration(micros: i64) -> Duration {
    Duration::from_micros(micros.try_into().unwrap_or(0))
}

/// What to store: nothing, if `ttl` is too short for the server's clock.
pub(super) fn value(bytes: &[u8], ttl: Option<Duration>) -> Option<&[u8]> {
    (ttl.map(micros) != Some(0)).then_some(bytes)
}

pub(super) fn check_size(bytes: usize) -> Result<(), Error> {
    if bytes > MAX_STATEMENT {
        let message = "PostgreSQL takes 900 MiB at most in one write or batch";
        return Err(Error::new(ErrorKind::Limit, message));
    }
    Ok(())
}

pub(super) fn column<'a, T: FromSql<'a>>(row: &'a Row, at: usize) -> Result<T, Error> {
    row.try_get(at).map_err(|_| failure::damaged("a column has another type"))
}

/// The value and remaining time that begin `row`, which answers a statement sent at `asked`.
pub(super) fn stored(row: &Row, asked: Instant) -> Result<Option<Stored>, Error> {
    // The clock kept running while the reply travelled.
    let remaining =
        column::<Option<i64>>(row, 1)?.map(|left| duration(left).saturating_sub(asked.elapsed()));
    Ok(column::<Option<Vec<u8>>>(row, 0)?.map(|bytes| Stored { bytes, remaining }))
}
