//! The commands on keys of any kind.

use std::time::{Duration, UNIX_EPOCH};

use cachekit::Ttl;
use futures_util::future::try_join_all;

use super::{
    reply::{Error, Reply, Result},
    session::{Arguments, Session, integer, is_word, text, texts},
};
use crate::gateway::{glob::Glob, limits, refusal};

/// How many keys of one command are in flight at once.
const TOGETHER: usize = 32;

/// `amount` times `unit` milliseconds, if Redis could add that to its clock. Less than none is none.
pub fn lifetime(command: &str, amount: i64, unit: i64) -> Result<Ttl> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    let millis = amount.checked_mul(unit).filter(|millis| millis.checked_add(now).is_some());
    let millis = millis.ok_or_else(|| {
        Error::new(format_args!("ERR invalid expire time in '{command}' command"))
    })?;
    Ok(Ttl::For(Duration::from_millis(millis.try_into().unwrap_or(0))))
}

pub async fn del(session: &mut Session, arguments: Arguments<'_>) -> Result {
    count(&texts(arguments)?, |key| session.region.delete(key)).await
}

pub async fn exists(session: &mut Session, arguments: Arguments<'_>) -> Result {
    count(&texts(arguments)?, |key| session.region.exists(key)).await
}

async fn count<'a, F>(keys: &[&'a str], test: impl Fn(&'a str) -> F) -> Result
where
    F: Future<Output = refusal::Result<bool>>,
{
    limits::check_keys(keys.len())?;
    let mut count = 0;
    for start in (0..keys.len()).step_by(TOGETHER) {
        let tests: Vec<F> = keys[start..].iter().take(TOGETHER).map(|key| test(key)).collect();
        count += try_join_all(tests).await?.into_iter().filter(|&it| it).count();
    }
    Ok(Reply::count(count))
}

pub async fn expire(session: &mut Session, arguments: Arguments<'_>) -> Result {
    if let Some(option) = arguments.get(2) {
        return Err(Error::new(format_args!(
            "ERR Unsupported option {}",
            option[..option.len().min(128)].escape_ascii()
        )));
    }
    let ttl = lifetime("expire", integer(arguments[1])?, 1000)?;
    Ok(Reply::count(session.region.expire(text(arguments[0])?, ttl).await?))
}

pub async fn ttl(session: &mut Session, arguments: Arguments<'_>) -> Result {
    Ok(Reply::Integer(match session.region.ttl(text(arguments[0])?).await? {
        None => -2,
        Some(Ttl::For(left)) => ((left.as_millis() + 500) / 1000) as i64,
        Some(_) => -1,
    }))
}

pub async fn scan(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let unknown = || Error::new("ERR invalid cursor");
    let cursor = match text(arguments[0]).ok().and_then(|it| it.parse().ok()).ok_or_else(unknown)? {
        0 => None,
        number => Some(session.cursors.find(number).ok_or_else(unknown)?),
    };
    let (options, []) = arguments[1..].as_chunks() else { return Err(Error::syntax()) };
    let (mut pattern, mut count) = ("*", 10);
    for [option, value] in options {
        if is_word(option, "match") {
            pattern = text(value)?;
        } else if is_word(option, "count") {
            count = usize::try_from(integer(value)?)
                .ok()
                .filter(|&it| it > 0)
                .ok_or_else(Error::syntax)?;
        } else {
            return Err(Error::syntax());
        }
    }
    let page = session.region.scan(&Glob::of_keys(pattern)?, cursor.as_deref(), count).await?;
    let next = page.next.map_or(0, |cursor| session.cursors.number(cursor));
    Ok(Reply::List(vec![
        Reply::text(next.to_string()),
        Reply::List(page.keys.into_iter().map(Reply::text).collect()),
    ]))
}
