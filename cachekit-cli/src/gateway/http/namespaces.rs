//! The routes of whole namespaces, and of invalidation.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::Response,
};
use serde_json::{Value, json};
use tokio_util::io::ReaderStream;

use super::{call::Call, reply};
use crate::{
    gateway::{
        document,
        glob::Glob,
        limits,
        refusal::{Result, invalid},
        service::{Found, Search},
    },
    records::Format,
    transfer::{export, import},
};

const DEFAULT_PAGE: usize = 1000;
const MEDIA_TYPES: [(Format, &str); 4] = [
    (Format::Csv, "text/csv; charset=utf-8"),
    (Format::Tsv, "text/tab-separated-values; charset=utf-8"),
    (Format::Json, reply::JSON),
    (Format::Jsonl, "application/x-ndjson"),
];

pub async fn list(call: Call) -> Result<Response> {
    let (names, cursor) = call.gateway.namespaces(call.parameter("cursor")?).await?;
    Ok(reply::json(json!({ "namespaces": names, "cursor": cursor })))
}

pub async fn create(call: Call) -> Result<Response> {
    let is_new = call.region()?.create().await?;
    Ok(reply::empty(if is_new { StatusCode::CREATED } else { StatusCode::NO_CONTENT }))
}

pub async fn purge(call: Call) -> Result<Response> {
    call.region()?.purge().await.map(done)
}

pub async fn remove(call: Call) -> Result<Response> {
    call.region()?.remove().await.map(done)
}

pub async fn renames(call: Call) -> Result<Response> {
    Ok(reply::json(json!(call.region()?.renames().await?)))
}

pub async fn set_renames(call: Call) -> Result<Response> {
    call.region()?.set_renames(document::parse_as(&call.text().await?)?).await.map(done)
}

pub async fn keys(call: Call) -> Result<Response> {
    let pattern = Glob::of_keys(call.parameter("pattern")?.unwrap_or("*"))?;
    let limit = call.parameter("limit")?.map_or(Some(DEFAULT_PAGE), |it| it.parse().ok());
    let limit = limit.filter(|it| (1..=limits::KEYS).contains(it));
    let limit =
        limit.ok_or_else(|| invalid(format_args!("limit is from 1 to {}", limits::KEYS)))?;
    let page = call.region()?.scan(&pattern, call.parameter("cursor")?, limit).await?;
    Ok(reply::json(json!({ "keys": page.keys, "cursor": page.next })))
}

pub async fn search(call: Call) -> Result<Response> {
    let (region, search) = (call.region()?, Search::parse(&call.text().await?)?);
    let Found { items, cursor } = call.gateway.search(&region, search).await?;
    let item = |(key, json)| format!(r#"{{"key":{},"value":{json}}}"#, Value::String(key));
    let items: Vec<String> = items.into_iter().map(item).collect();
    Ok(reply::json(format_args!(
        r#"{{"items":[{}],"cursor":{}}}"#,
        items.join(","),
        Value::from(cursor)
    )))
}

pub async fn import(call: Call) -> Result<Response> {
    let (region, settings) = (call.region()?, call.flags::<import::Settings>()?);
    let given = call.media_type(header::CONTENT_TYPE);
    let named = MEDIA_TYPES.iter().find(|it| it.1.split(';').next() == Some(&given)).map(|it| it.0);
    let format =
        settings.format.or(named).ok_or_else(|| invalid("give format=csv, tsv, json or jsonl"))?;
    let file = ("the body".to_owned(), call.file().await?);
    Ok(reply::json(json!(call.gateway.import(region, file, format, settings).await?)))
}

pub async fn export(call: Call) -> Result<Response> {
    let settings = call.flags::<export::Settings>()?;
    let format = settings.format.unwrap_or(Format::Jsonl);
    let file = call.gateway.export(call.region()?, format, settings).await?;
    let length = HeaderValue::from(file.metadata()?.len());
    let media_type = MEDIA_TYPES.iter().find(|it| it.0 == format).map_or(reply::BYTES, |it| it.1);
    let stream = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 64 << 10);
    let mut response = reply::of_type(media_type, Body::from_stream(stream));
    response.headers_mut().insert(header::CONTENT_LENGTH, length);
    Ok(response)
}

pub async fn invalidate_tag(call: Call) -> Result<Response> {
    call.gateway.cache.invalidate_tag(call.segment("tag")).await?;
    Ok(reply::json(json!({ "reaches_secure": call.gateway.inspector.has_master_key() })))
}

pub async fn invalidate_function(call: Call) -> Result<Response> {
    let name = call.segment("function").to_owned();
    let function = call.gateway.invalidate_function(call.region()?, name).await?;
    Ok(reply::json(json!({ "function": function })))
}

fn done((): ()) -> Response {
    reply::empty(StatusCode::NO_CONTENT)
}
