//! The commands on strings. Any value but an object is one.

use super::{
    keys::lifetime,
    reply::{Error, OK, Reply, Result},
    session::{Arguments, Session, integer, is_word, text, texts},
};
use crate::gateway::document::{self, Document};

pub async fn get(session: &mut Session, arguments: Arguments<'_>) -> Result {
    match session.region.get(text(arguments[0])?).await? {
        Some(Document::Map(_)) => Err(Error::wrong_type()),
        value => Ok(Reply::or_null(value)),
    }
}

pub async fn mget(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let mut values = Vec::new();
    let note = |_: &str, value: Option<Document>| {
        values.push(Reply::or_null(value.filter(|it| !it.is_map())))
    };
    session.region.get_many(&texts(arguments)?, note).await?;
    Ok(Reply::List(values))
}

pub async fn set(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let (mut must_exist, mut expiry, mut options) = (None, None, arguments[2..].iter());
    while let Some(option) = options.next() {
        let (is_xx, unit) = (is_word(option, "xx"), if is_word(option, "ex") { 1000 } else { 1 });
        let is_consistent = if is_xx || is_word(option, "nx") {
            must_exist.replace(is_xx).is_none_or(|earlier| earlier == is_xx)
        } else if is_word(option, "ex") || is_word(option, "px") {
            let amount = options.next().ok_or_else(Error::syntax)?;
            expiry.replace((amount, unit)).is_none_or(|earlier| earlier.1 == unit)
        } else {
            false
        };
        if !is_consistent {
            return Err(Error::syntax());
        }
    }
    let ttl = expiry.map(|(amount, unit)| match integer(amount)? {
        ..=0 => Err(Error::new("ERR invalid expire time in 'set' command")),
        amount => lifetime("set", amount, unit),
    });
    let (ttl, key, value) =
        (ttl.transpose()?, text(arguments[0])?, document::from_bytes(arguments[1]));
    let is_stored = match must_exist {
        Some(expected) => session.region.set_if(expected, key, &value, ttl).await?,
        None => session.region.set(vec![(key.to_owned(), value)], ttl).await.map(|()| true)?,
    };
    Ok(Reply::or_null(is_stored.then_some(OK)))
}

pub async fn mset(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let (pairs, []) = arguments.as_chunks() else { return Err(Error::arity("mset")) };
    let entries =
        pairs.iter().map(|[key, value]| Ok((text(key)?.to_owned(), document::from_bytes(value))));
    session.region.set(entries.collect::<Result<_>>()?, None).await?;
    Ok(OK)
}

/// Text stays text, so that a Rust program reads the type that it wrote. A new counter is a number.
pub async fn incr(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let step = arguments.get(1).map_or(Ok(1), |it| integer(it))?;
    let add = |value: &mut Option<Document>| {
        let old = match &*value {
            None => 0,
            Some(Document::Map(_)) => return Err(Error::wrong_type()),
            Some(other) => {
                other.as_i64().map_or_else(|| integer(other.as_slice().unwrap_or_default()), Ok)?
            }
        };
        let new = old
            .checked_add(step)
            .ok_or_else(|| Error::new("ERR increment or decrement would overflow"))?;
        *value = Some(match value {
            Some(Document::String(_)) => new.to_string().into(),
            Some(Document::Binary(_)) => new.to_string().into_bytes().into(),
            _ => new.into(),
        });
        Ok((true, Reply::Integer(new)))
    };
    session.update(text(arguments[0])?, add).await
}
