//! Leases, which live in the row of their key. `sql` says why that fences.

use std::time::Duration;

use super::{PostgresBackend, failure, pool::Answer, row, sql::Sql};
use crate::{Acquired, Ended, Error, Leases, Reply, Token};

impl Leases for PostgresBackend {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        Box::pin(async move {
            let (id, long_key, length) = (row::id(key), row::long_key(key), row::micros(length));
            let Answer { rows, asked } =
                self.run(Sql::Acquire, &[key], &[&id, &long_key, &holder(token), &length]).await?;
            let entry = rows.first().ok_or_else(|| failure::damaged("a lease was not written"))?;
            let busy_for = row::column::<Option<i64>>(entry, 2)?.map(row::duration);
            Ok(Acquired { busy_for, stored: row::stored(entry, asked)? })
        })
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        Box::pin(async move {
            let (id, length) = (row::id(key), row::micros(length));
            let answer = self.run(Sql::Renew, &[key], &[&id, &holder(token), &length]).await?;
            Ok(!answer.rows.is_empty())
        })
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        Box::pin(async move {
            row::check_size(bytes.len())?;
            let (id, value, ttl) = (row::id(key), row::value(bytes, ttl), ttl.map(row::micros));
            ended(self.run(Sql::Commit, &[key], &[&id, &holder(token), &value, &ttl]).await?)
        })
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        Box::pin(async move {
            ended(self.run(Sql::Release, &[key], &[&row::id(key), &holder(token)]).await?)
        })
    }
}

fn holder(token: Token) -> i64 {
    token.to_bits().cast_signed()
}

fn ended(answer: Answer) -> Result<Ended, Error> {
    let awaited = answer.rows.first().map(|entry| row::column(entry, 0)).transpose()?;
    Ok(Ended { held: awaited.is_some(), awaited: awaited.unwrap_or(false) })
}
