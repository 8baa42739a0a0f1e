//! Listing keys in the order of the primary key. A cursor is the last id listed.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{PostgresBackend, row, sql::Sql};
use crate::{Error, Page, Reply, Scan};

const MAX_PAGE: usize = 10_000;

/// Sorts after whatever can follow a prefix in an id: UTF-8, or a digest of 32 bytes.
const PAST_ALL: [u8; 33] = [0xff; 33];

impl Scan for PostgresBackend {
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page> {
        Box::pin(async move {
            let head = &prefix.as_bytes()[..prefix.len().min(row::HEAD)];
            let from = cursor.map(first_after).transpose()?.unwrap_or_default().max(head.to_vec());
            let (until, limit) = ([head, &PAST_ALL].concat(), limit.clamp(1, MAX_PAGE));
            let rows = self.run(Sql::Scan, &[], &[&from, &until, &(limit as i64)]).await?.rows;

            let mut page = Page::default();
            for found in &rows {
                let key = row::column::<Option<&[u8]>>(found, 1)?.unwrap_or(row::column(found, 0)?);
                // The range knows only the head of a long prefix.
                let key = str::from_utf8(key).ok().filter(|key| key.starts_with(prefix));
                page.keys.extend(key.map(str::to_owned));
            }
            if let Some(last) = rows.get(limit - 1) {
                page.next = Some(BASE64_URL_SAFE_NO_PAD.encode(row::column::<&[u8]>(last, 0)?));
            }
            Ok(page)
        })
    }
}

fn first_after(cursor: &str) -> Result<Vec<u8>, Error> {
    let foreign = |_| Error::config("cursor", "is not one that a scan of PostgreSQL returned");
    let mut id = BASE64_URL_SAFE_NO_PAD.decode(cursor).map_err(foreign)?;
    id.push(0);
    Ok(id)
}
