//! From a message to an HTTP request, and from its response to a message.

use axum::{
    body::{Body, to_bytes},
    http::{Request, header},
    response::Response,
};
use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable, ShortString},
};

use crate::gateway::{
    http,
    limits::{self, HEAD_BYTES, REPLY_BYTES},
    refusal::{self, Cause, invalid},
};

pub fn request_of(properties: &BasicProperties, body: Vec<u8>) -> refusal::Result<Request<Body>> {
    let text = |wanted: &str| {
        let mut headers = properties.headers().iter().flat_map(FieldTable::inner);
        match headers.find(|(name, _)| name.as_str().eq_ignore_ascii_case(wanted))?.1 {
            AMQPValue::LongString(text) => Some(text.as_bytes()),
            AMQPValue::ShortString(text) => Some(text.as_str().as_bytes()),
            _ => None,
        }
    };
    let (method, path) = text("method")
        .zip(text("path"))
        .ok_or_else(|| invalid("a request needs the headers method and path"))?;
    let mut request = Request::builder().method(method).uri(path);
    let content_type =
        properties.content_type().as_ref().map(|it| ("content-type", it.as_str().as_bytes()));
    let headers = ["x-api-key", "authorization", "accept"]
        .into_iter()
        .filter_map(|name| Some((name, text(name)?)));
    let mut bytes = path.len();
    for (name, value) in headers.chain(content_type) {
        (request, bytes) = (request.header(name, value), bytes + value.len());
    }
    if bytes > HEAD_BYTES {
        return Err(Cause::TooLarge.because("the headers are past the limit of 16 KiB"));
    }
    request
        .body(body.into())
        .map_err(|cause| invalid(format_args!("the request's headers: {cause}")))
}

pub async fn message_of(response: Response) -> (BasicProperties, Vec<u8>) {
    let (head, body) = response.into_parts();
    let Ok(body) = to_bytes(body, REPLY_BYTES).await else {
        return Box::pin(message_of(http::refusal(limits::reply_too_large()))).await;
    };
    let mut headers = FieldTable::default();
    headers
        .insert(ShortString::truncated("status"), AMQPValue::LongInt(head.status.as_u16().into()));
    let mut properties = BasicProperties::default().with_headers(headers);
    if let Some(content_type) =
        head.headers.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok())
    {
        properties = properties.with_content_type(ShortString::truncated(content_type));
    }
    (properties, body.into())
}
