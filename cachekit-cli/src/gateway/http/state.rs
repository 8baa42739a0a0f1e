//! The routes that tell how the gateway is doing.

use axum::response::Response;
use serde_json::{Value, json};

use super::{call::Call, reply};
use crate::gateway::refusal::{Cause, Result};

pub async fn health(_: Call) -> Result<Response> {
    Ok(reply::json(json!({ "status": "live" })))
}

/// It is open to all, so it does not say why not.
pub async fn ready(call: Call) -> Result<Response> {
    call.gateway.check_ready().await.map_err(|_| Cause::Unavailable.because("not ready"))?;
    Ok(reply::json(json!({ "status": "ready" })))
}

pub async fn stats(call: Call) -> Result<Response> {
    let gateway = &call.gateway;
    let snapshot = serde_json::from_str::<Value>(&gateway.snapshot().to_json());
    let mut stats = snapshot.map_err(|cause| Cause::Internal.because(cause))?;
    stats["problems"] = gateway.cache.health().problems.into();
    stats["gateway"] = gateway.meters.to_json();
    stats["uptime_seconds"] = gateway.started.elapsed().as_secs().into();
    Ok(reply::json(stats))
}

pub async fn metrics(call: Call) -> Result<Response> {
    let text = call.gateway.snapshot().to_prometheus() + &call.gateway.meters.to_prometheus();
    Ok(reply::of_type("text/plain; version=0.0.4; charset=utf-8", text))
}
