//! Making and extending stamps.

use std::{collections::BTreeMap, time::Duration};

use super::{PostgresBackend, failure, row, sql::Sql};
use crate::{Backend, Error, Token};

const LEAST_SLACK: Duration = Duration::from_secs(60);

/// Every computation of a function keeps the same stamps. So they are extended by more than is
/// asked, and most calls only read them: no row lock, no dead row, no WAL.
pub(super) async fn keep(
    backend: &PostgresBackend,
    names: &[&str],
    life: Duration,
) -> Result<Vec<Token>, Error> {
    let life = row::duration(row::micros(life));
    let (mut tokens, mut due) = (BTreeMap::new(), BTreeMap::new());
    for (&name, stored) in names.iter().zip(backend.get_many(names).await?) {
        let lasting = stored.filter(|stored| stored.remaining >= Some(life));
        match lasting.and_then(|stored| Token::parse(&stored.bytes)) {
            Some(token) => drop(tokens.insert(row::id(name).into_owned(), token)),
            None => drop(due.insert(row::id(name), name)),
        }
    }
    if !due.is_empty() {
        let ids: Vec<_> = due.keys().collect();
        let long_keys: Vec<_> = due.values().map(|name| row::long_key(name)).collect();
        // Never the token that was just read: it may have been deleted since.
        let fresh: Vec<_> = ids.iter().map(|_| Token::random().to_string().into_bytes()).collect();
        let extended = row::micros(life) + row::micros(LEAST_SLACK.max(life / 4));
        let written: Vec<_> = due.values().copied().collect();
        let answer =
            backend.run(Sql::KeepStamps, &written, &[&ids, &long_keys, &fresh, &extended]).await?;
        for kept in answer.rows {
            let id = row::column(&kept, 0)?;
            tokens.extend(Token::parse(row::column(&kept, 1)?).map(|token| (id, token)));
        }
    }
    let tokens: Option<_> = names.iter().map(|name| tokens.get(&*row::id(name)).copied()).collect();
    tokens.ok_or_else(|| failure::damaged("a stamp was not kept"))
}
