//! The commands on hashes, which are the objects that Rust stores for a struct or a map.

use std::collections::{HashMap, HashSet};

use super::{
    reply::{Error, Reply, Result},
    session::{Arguments, Session, text, texts},
};
use crate::gateway::document::{self, Document, field_name};

type Fields = Vec<(Document, Document)>;

fn fields_of(value: Option<Document>) -> Result<Fields> {
    match value {
        None => Ok(Vec::new()),
        Some(Document::Map(fields)) => Ok(fields),
        Some(_) => Err(Error::wrong_type()),
    }
}

pub async fn hget(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let (fields, name) =
        (fields_of(session.region.get(text(arguments[0])?).await?)?, text(arguments[1])?);
    Ok(Reply::or_null(
        fields.into_iter().find(|(key, _)| field_name(key) == name).map(|(_, value)| value),
    ))
}

pub async fn hgetall(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let fields = fields_of(session.region.get(text(arguments[0])?).await?)?;
    Ok(Reply::Map(
        fields
            .into_iter()
            .map(|(key, value)| (Reply::text(field_name(&key)), value.into()))
            .collect(),
    ))
}

pub async fn hset(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let (pairs, []) = arguments[1..].as_chunks() else { return Err(Error::arity("hset")) };
    let set = |value: &mut Option<Document>| {
        let mut fields = fields_of(value.take())?;
        let names = fields.iter().map(|(key, _)| field_name(key).into_owned());
        let (mut places, before): (HashMap<_, _>, _) = (names.zip(0..).collect(), fields.len());
        for [name, bytes] in pairs {
            let (name, new) = (text(name)?, document::from_bytes(bytes));
            let place = *places.entry(name.to_owned()).or_insert(fields.len());
            match fields.get_mut(place) {
                Some(field) => field.1 = new,
                None => fields.push((name.into(), new)),
            }
        }
        let added = fields.len() - before;
        *value = Some(Document::Map(fields));
        Ok((true, Reply::count(added)))
    };
    session.update(text(arguments[0])?, set).await
}

pub async fn hdel(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let names: HashSet<&str> = texts(&arguments[1..])?.into_iter().collect();
    let remove = |value: &mut Option<Document>| {
        let mut fields = fields_of(value.take())?;
        let removed = fields.extract_if(.., |(key, _)| names.contains(&*field_name(key))).count();
        *value = (!fields.is_empty()).then_some(Document::Map(fields));
        Ok((removed > 0, Reply::count(removed)))
    };
    session.update(text(arguments[0])?, remove).await
}
