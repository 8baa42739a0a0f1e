//! From a request to its handler: who is asking, for which route, and whether they may.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Router,
    extract::{FromRequestParts, Path, Query, Request},
    http::{HeaderMap, HeaderValue, Method, header},
    response::{IntoResponse, Redirect, Response},
    routing::{MethodFilter, get, on},
};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;

use super::{
    call::Call,
    credentials, openapi, reply,
    routes::{ROOT, Route},
};
use crate::{
    gateway::{
        access::{Badge, Origin},
        meters::Protocol,
        net::Visitor,
        refusal::{Cause, Result, invalid},
        service::Gateway,
    },
    records::quote,
};

/// Stored text comes from anyone, so a browser must never run it, or keep it.
const SAFETY: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

#[derive(Clone)]
pub struct Api {
    pub(super) gateway: Arc<Gateway>,
    router: TowerToHyperService<Router>,
}

impl Api {
    pub fn new(gateway: &Arc<Gateway>) -> Self {
        let mut router = Router::new();
        for route in openapi::all_routes() {
            let method =
                route.method.parse::<Method>().ok().and_then(|it| MethodFilter::try_from(it).ok());
            let gateway = gateway.clone();
            let handle = async move |request| {
                enter(gateway, route, request).await.unwrap_or_else(reply::refusal)
            };
            router = router.route(
                &(ROOT.to_owned() + route.path),
                on(method.expect("the table has real methods"), handle),
            );
        }
        let refuse = |cause: Cause, what| {
            reply::refusal(cause.because(format_args!("{what}; see {ROOT}/openapi.json")))
        };
        let router = router
            .route("/", get(async || Redirect::to(&format!("{ROOT}/status")).into_response()))
            .fallback(async move || refuse(Cause::NotFound, "there is no such route"))
            .method_not_allowed_fallback(async move || {
                refuse(Cause::WrongMethod, "this route takes other methods")
            });
        Self { gateway: gateway.clone(), router: TowerToHyperService::new(router) }
    }

    /// A request from the queue has no `visitor`.
    pub async fn answer(
        &self,
        protocol: Protocol,
        visitor: Option<&Visitor>,
        mut request: Request,
    ) -> Response {
        let path = request.uri().path().strip_prefix(ROOT);
        let is_open =
            openapi::all_routes().any(|route| route.role.is_none() && Some(route.path) == path);
        let admitted =
            if is_open { Ok(None) } else { self.admit(visitor, request.headers()).await.map(Some) };
        let mut response = match admitted {
            Ok(badge) => {
                request.extensions_mut().insert(badge.map(Arc::new));
                let Ok(response) = self.router.call(request).await;
                response
            }
            Err(refusal) => reply::refusal(refusal),
        };
        self.gateway.meters.count(protocol, response.extensions().get().copied());
        response
            .headers_mut()
            .extend(SAFETY.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    async fn admit(&self, visitor: Option<&Visitor>, headers: &HeaderMap) -> Result<Badge> {
        let origin = visitor.map_or(Origin::default(), |it| it.origin);
        let badge = self.gateway.guard.admit(origin, credentials::proof(headers)?).await?;
        visitor.map_or(Ok(()), |it| it.seat.promote())?;
        Ok(badge)
    }
}

async fn enter(gateway: Arc<Gateway>, route: &Route, request: Request) -> Result<Response> {
    let (mut head, body) = request.into_parts();
    if let Some(role) = route.role {
        let badge = head.extensions.remove::<Option<Arc<Badge>>>().flatten();
        gateway
            .guard
            .permit(&*badge.ok_or_else(|| Cause::Internal.because("nobody was admitted"))?, role)
            .await?;
    }
    // A browser that was given a password for the status page would send it for any site.
    if route.method != "GET" && head.headers.contains_key(header::ORIGIN) {
        return Err(Cause::Forbidden.because("a request from a web page can only be a GET"));
    }
    let segments = Path::<HashMap<String, String>>::from_request_parts(&mut head, &()).await;
    let Path(segments) = segments.map_err(|_| invalid("a name or key in the URL is not UTF-8"))?;
    let Query(query) = Query::<Vec<(String, String)>>::try_from_uri(&head.uri).map_err(invalid)?;
    if let Some((name, _)) = query.iter().find(|it| !route.parameters.contains(&&*it.0)) {
        let known =
            if route.parameters.is_empty() { "none".into() } else { route.parameters.join(", ") };
        return Err(invalid(format_args!(
            "this route has no parameter {}; it has {known}",
            quote(name)
        )));
    }
    (route.handler)(Call { gateway, segments, query, headers: head.headers, body: body.into() })
        .await
}
