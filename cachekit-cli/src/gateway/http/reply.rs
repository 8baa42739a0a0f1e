//! Responses.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::Response,
};
use serde_json::json;

use crate::gateway::refusal::{Cause, Refusal};

pub const JSON: &str = "application/json";
pub const TEXT: &str = "text/plain; charset=utf-8";
pub const BYTES: &str = "application/octet-stream";

pub fn of_type(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(json: impl ToString) -> Response {
    of_type(JSON, json.to_string())
}

pub fn empty(status: StatusCode) -> Response {
    with_status(status, Response::default())
}

pub fn with_status(status: StatusCode, mut response: Response) -> Response {
    *response.status_mut() = status;
    response
}

pub fn refusal_json(refusal: &Refusal) -> String {
    json!({ "code": refusal.cause.status_and_code().1, "error": refusal.message }).to_string()
}

pub fn status_of(refusal: &Refusal) -> StatusCode {
    StatusCode::from_u16(refusal.cause.status_and_code().0)
        .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// It carries its [`Cause`] as an extension.
pub fn refusal(refusal: Refusal) -> Response {
    let mut response = with_status(status_of(&refusal), json(refusal_json(&refusal)));
    let advice = match refusal.cause {
        Cause::Unauthenticated => {
            Some((header::WWW_AUTHENTICATE, r#"Basic realm="cachekit", charset="UTF-8""#))
        }
        Cause::TooManyAttempts => Some((header::RETRY_AFTER, "6")),
        _ => None,
    };
    response
        .headers_mut()
        .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response.extensions_mut().insert(refusal.cause);
    response
}
