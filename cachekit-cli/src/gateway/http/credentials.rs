//! The secret in a request's headers. A URL is never looked at, since logs and histories keep those.

use axum::http::{HeaderMap, header};
use base64::{Engine, engine::general_purpose::STANDARD};

use crate::gateway::{
    access::Proof,
    refusal::{Cause, Result},
};

pub fn proof(headers: &HeaderMap) -> Result<Proof> {
    if let Some(key) = headers.get("x-api-key") {
        return Ok(Proof::Key(key.as_bytes().to_vec()));
    }
    let authorization =
        headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
    let proof = authorization.and_then(|(scheme, secret)| match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(Proof::Key(secret.trim().into())),
        "basic" => {
            let login = STANDARD.decode(secret.trim()).ok()?;
            let colon = login.iter().position(|&byte| byte == b':')?;
            Some(Proof::of_login(&login[..colon], &login[colon + 1..]))
        }
        _ => None,
    });
    proof.ok_or_else(|| {
        let message = "give a key in X-API-Key or in Authorization: Bearer, or a user in Authorization: Basic";
        Cause::Unauthenticated.because(message)
    })
}
