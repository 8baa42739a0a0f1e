//! One HTTP/1.1 connection.

use std::{convert::Infallible, pin::pin};

use axum::{
    body::Body,
    http::{HeaderValue, Request, StatusCode, header},
};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::{reply, router::Api};
use crate::gateway::{
    limits::HEAD_BYTES,
    meters::Protocol,
    net::{Stream, Visitor, linger},
    refusal::Refusal,
};

pub async fn serve(api: Api, mut stream: Stream, visitor: Visitor) {
    let _open = api.gateway.meters.open(Protocol::Http);
    let last_words = converse(&api, &mut stream, &visitor).await.err().map(|refusal| {
        let (status, body) = (reply::status_of(&refusal), reply::refusal_json(&refusal));
        let headers = format!(
            "connection: close\r\ncontent-type: {}\r\ncontent-length: {}",
            reply::JSON,
            body.len()
        );
        format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}")
    });
    linger(stream, last_words.unwrap_or_default().as_bytes(), visitor, &api.gateway).await;
}

/// `Err` if the client has lost its seat.
async fn converse(api: &Api, stream: &mut Stream, visitor: &Visitor) -> Result<(), Refusal> {
    let answer = |request: Request<Incoming>| async {
        let mut response = api.answer(Protocol::Http, Some(visitor), request.map(Body::new)).await;
        let is_denied =
            matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS);
        if is_denied || !visitor.seat.is_member() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok::<_, Infallible>(response)
    };
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(api.gateway.limits.idle_timeout)
        .max_buf_size(HEAD_BYTES)
        // A write goes on if its client stops sending, or leaves.
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service_fn(answer));
    let (mut connection, mut is_stopping) = (pin!(connection), false);
    loop {
        tokio::select! {
            _ended_or_broken = &mut connection => return Ok(()),
            refusal = visitor.seat.lost() => return Err(refusal),
            () = api.gateway.stopping.cancelled(), if !is_stopping => {
                connection.as_mut().graceful_shutdown();
                is_stopping = true;
            }
        }
    }
}
