//! The commands that Redis does not have: on namespaces, and on JSON.

use super::{
    keys::lifetime,
    reply::{Error, OK, Reply, Result},
    session::{Arguments, Session, integer, is_word, text},
};
use crate::gateway::{
    document::{self, Path},
    limits,
    service::{Found, Region, Search},
};

fn named(session: &Session, arguments: Arguments<'_>) -> Result<Region> {
    Ok(session.gateway.region(text(arguments[0])?)?)
}

pub async fn rselect(session: &mut Session, arguments: Arguments<'_>) -> Result {
    session.region = named(session, arguments)?;
    Ok(OK)
}

pub async fn rcreate(session: &mut Session, arguments: Arguments<'_>) -> Result {
    named(session, arguments)?.create().await?;
    Ok(OK)
}

pub async fn rdrop(session: &mut Session, arguments: Arguments<'_>) -> Result {
    named(session, arguments)?.remove().await?;
    Ok(OK)
}

pub async fn rpurge(session: &mut Session, arguments: Arguments<'_>) -> Result {
    named(session, arguments)?.purge().await?;
    Ok(OK)
}

/// It has no cursor, so it goes through every page.
pub async fn regions(session: &mut Session, _: Arguments<'_>) -> Result {
    let (mut names, mut cursor) = session.gateway.namespaces(None).await?;
    while let Some(from) = cursor {
        let page = session.gateway.namespaces(Some(&from)).await?;
        names.extend(page.0);
        cursor = page.1;
        limits::check_keys(names.len())?;
    }
    Ok(Reply::List(names.into_iter().map(Reply::text).collect()))
}

pub async fn jget(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let path = match arguments {
        [_] => "$",
        [_, path] => text(path)?,
        _ => return Err(Error::arity("jget")),
    };
    let part = session.region.read_part(text(arguments[0])?, &Path::parse(path)?).await?;
    Ok(Reply::or_null(part.map(Reply::text)))
}

pub async fn jset(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let (arguments, ttl) = match arguments {
        [rest @ .., word, seconds] if rest.len() >= 2 && is_word(word, "ex") => {
            match integer(seconds)? {
                ..=0 => return Err(Error::new("ERR invalid expire time in 'jset' command")),
                seconds => (rest, Some(lifetime("jset", seconds, 1000)?)),
            }
        }
        all => (all, None),
    };
    let (key, path, json) = match arguments {
        [key, json] => (key, "$", json),
        [key, path, json] => (key, text(path)?, json),
        _ => return Err(Error::syntax()),
    };
    let parts = session
        .region
        .write_part(text(key)?, &Path::parse(path)?, document::parse(json)?, ttl)
        .await?;
    Ok(Reply::or_null((parts > 0).then_some(OK)))
}

pub async fn jsearch(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let Found { items, cursor } =
        session.gateway.search(&session.region, Search::parse(arguments[0])?).await?;
    let items = items.into_iter().map(|(key, json)| (Reply::text(key), Reply::text(json)));
    Ok(Reply::List(vec![Reply::or_null(cursor.map(Reply::text)), Reply::Map(items.collect())]))
}
