//! The routes of single keys, of batches, and of the parts of documents.

use axum::{
    http::{StatusCode, header},
    response::Response,
};
use cachekit::Ttl;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{call::Call, reply};
use crate::{
    gateway::{
        document::{self, Document, Path},
        limits::apart,
        refusal::{Cause, Refusal, Result, invalid},
    },
    records::{Fields, Node},
};

pub async fn get(call: Call) -> Result<Response> {
    let value = call.region()?.get(call.segment("key")).await?.ok_or_else(no_key)?;
    Ok(match value {
        Document::Binary(bytes) => reply::of_type(reply::BYTES, bytes),
        Document::String(text) if call.media_type(header::ACCEPT) == "text/plain" => {
            reply::of_type(reply::TEXT, text.into_bytes())
        }
        other => reply::json(apart(document::memory(&other), || document::to_json(&other))),
    })
}

pub async fn put(call: Call) -> Result<Response> {
    let (region, key, ttl) = (call.region()?, call.segment("key").to_owned(), call.ttl()?);
    let entries = match &*call.media_type(header::CONTENT_TYPE) {
        // The last is what curl sends unless it is told otherwise.
        "" | reply::JSON | "application/x-www-form-urlencoded" => {
            let value = document::parse(&call.text().await?).map_err(|mut refusal| {
                if refusal.message.contains("not JSON") {
                    refusal.message += ". Text needs Content-Type: text/plain";
                }
                refusal
            })?;
            region.adopt(vec![(key, value)]).await?
        }
        "text/plain" => {
            let text = String::from_utf8(call.text().await?);
            vec![(key, text.map_err(|_| invalid("the text is not UTF-8"))?.into())]
        }
        reply::BYTES => vec![(key, call.bytes().await?.into())],
        _ => {
            let message = "a value is application/json, text/plain or application/octet-stream";
            return Err(Cause::Unsupported.because(message));
        }
    };
    region.set(entries, ttl).await?;
    done(true)
}

pub async fn delete(call: Call) -> Result<Response> {
    done(call.region()?.delete(call.segment("key")).await?)
}

pub async fn ttl(call: Call) -> Result<Response> {
    let ttl = call.region()?.ttl(call.segment("key")).await?.ok_or_else(no_key)?;
    let millis = if let Ttl::For(left) = ttl { Some(left.as_millis()) } else { None };
    Ok(reply::json(json!({ "ttl_ms": millis })))
}

pub async fn expire(call: Call) -> Result<Response> {
    let ttl = call.ttl()?.ok_or_else(|| invalid("the parameter ttl is missing"))?;
    done(call.region()?.expire(call.segment("key"), ttl).await?)
}

pub async fn mget(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        keys: Vec<String>,
    }
    let Wanted { mut keys } = document::parse_as(&call.text().await?)?;
    keys.sort_unstable();
    keys.dedup();
    let (mut values, mut missing) = (Vec::new(), Vec::new());
    let note = |key: &str, value: Option<Document>| match value {
        Some(value) => values.push(format!("{}:{}", Value::from(key), document::to_json(&value))),
        None => missing.push(key.to_owned()),
    };
    call.region()?.get_many(&keys, note).await?;
    Ok(reply::json(format_args!(
        r#"{{"values":{{{}}},"missing":{}}}"#,
        values.join(","),
        Value::from(missing)
    )))
}

pub async fn mset(call: Call) -> Result<Response> {
    let (region, ttl) = (call.region()?, call.ttl()?);
    let fields = match document::parse(&call.text().await?)? {
        Node::Object(Fields(fields)) => <[_; 1]>::try_from(fields).ok(),
        _ => None,
    };
    match fields {
        Some([(name, Node::Object(Fields(values)))]) if name == "values" => {
            region.set(region.adopt(values).await?, ttl).await?;
            done(true)
        }
        _ => Err(invalid(r#"expected {"values": {KEY: VALUE, …}}, and any ttl as a parameter"#)),
    }
}

pub async fn read_part(call: Call) -> Result<Response> {
    let part = call.region()?.read_part(call.segment("key"), &path(&call)?).await?;
    part.map(reply::json).ok_or_else(no_part)
}

pub async fn write_part(call: Call) -> Result<Response> {
    let (region, path, ttl) = (call.region()?, path(&call)?, call.ttl()?);
    let value = document::parse(&call.text().await?)?;
    changed(region.write_part(call.segment("key"), &path, value, ttl).await?)
}

pub async fn remove_part(call: Call) -> Result<Response> {
    changed(call.region()?.remove_part(call.segment("key"), &path(&call)?).await?)
}

fn path(call: &Call) -> Result<Path> {
    Path::parse(call.parameter("path")?.unwrap_or("$"))
}

fn done(is_found: bool) -> Result<Response> {
    is_found.then(|| reply::empty(StatusCode::NO_CONTENT)).ok_or_else(no_key)
}

fn changed(parts: usize) -> Result<Response> {
    (parts > 0).then(|| reply::json(json!({ "changed": parts }))).ok_or_else(no_part)
}

fn no_key() -> Refusal {
    Cause::NotFound.because("there is no such key")
}

fn no_part() -> Refusal {
    Cause::NotFound.because("there is no such key, or nothing at that path")
}
