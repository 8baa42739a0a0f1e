//! Every route under `/api/v1`, but for the OpenAPI document's own.

use axum::response::Response;
use futures_util::future::BoxFuture;

use super::{call::Call, keys, namespaces, page, state};
use crate::gateway::{access::Role, refusal::Result};

pub const ROOT: &str = "/api/v1";

pub type Handler = fn(Call) -> BoxFuture<'static, Result<Response>>;

pub struct Route {
    pub method: &'static str,
    pub path: &'static str,
    /// `None` if it is open to all.
    pub role: Option<Role>,
    /// Its query may have these, and no others. `components.json` describes them, and the next two.
    pub parameters: &'static [&'static str],
    pub body: Option<&'static str>,
    pub reply: &'static str,
    pub summary: &'static str,
    pub handler: Handler,
}

const OPEN: Option<Role> = None;
pub const READER: Option<Role> = Some(Role::Reader);
const WRITER: Option<Role> = Some(Role::Writer);
const ADMIN: Option<Role> = Some(Role::Admin);

macro_rules! routes {
    ($($method:ident $path:literal $parameters:tt $role:ident ($($body:ident)?) -> $reply:ident, $handler:path, $summary:literal;)*) => {
        &[$(Route {
            method: stringify!($method),
            path: $path,
            role: $role,
            parameters: &$parameters,
            body: [$(stringify!($body))?].first().copied(),
            reply: stringify!($reply),
            summary: $summary,
            handler: |call| Box::pin($handler(call)),
        }),*]
    };
}

pub const ROUTES: &[Route] = routes! {
    GET "/cache/{namespace}/{*key}" [] READER () -> Value, keys::get, "Read a value";
    PUT "/cache/{namespace}/{*key}" ["ttl"] WRITER (Value) -> Done, keys::put, "Store a value";
    DELETE "/cache/{namespace}/{*key}" [] WRITER () -> Done, keys::delete, "Delete a value";
    GET "/ttl/{namespace}/{*key}" [] READER () -> Ttl, keys::ttl, "Read the time that a key has left";
    PUT "/ttl/{namespace}/{*key}" ["ttl"] WRITER () -> Done, keys::expire, "Give a key a new lifetime";
    GET "/json/{namespace}/{*key}" ["path"] READER () -> Json, keys::read_part, "Read a part of a value";
    PUT "/json/{namespace}/{*key}" ["path", "ttl"] WRITER (Json) -> Changed, keys::write_part, "Set a part of a value";
    DELETE "/json/{namespace}/{*key}" ["path"] WRITER () -> Changed, keys::remove_part, "Remove a part of a value";

    GET "/namespaces" ["cursor"] READER () -> Namespaces, namespaces::list, "List namespaces";
    PUT "/namespaces/{namespace}" [] ADMIN () -> Done, namespaces::create, "Create a namespace";
    DELETE "/namespaces/{namespace}" [] ADMIN () -> Done, namespaces::remove, "Purge a namespace, and forget it";
    POST "/namespaces/{namespace}/purge" [] ADMIN () -> Done, namespaces::purge, "Delete all that a namespace holds";
    GET "/namespaces/{namespace}/renames" [] READER () -> Renames, namespaces::renames, "Read a namespace's renames";
    PUT "/namespaces/{namespace}/renames" [] ADMIN (Renames) -> Done, namespaces::set_renames,
        "Set the names under which fields are stored";
    GET "/namespaces/{namespace}/keys" ["pattern", "limit", "cursor"] READER () -> Keys, namespaces::keys, "List keys";
    POST "/namespaces/{namespace}/mget" [] READER (Keys) -> Values, keys::mget, "Read many values";
    POST "/namespaces/{namespace}/mset" ["ttl"] WRITER (Values) -> Done, keys::mset, "Store many values";
    POST "/namespaces/{namespace}/search" [] READER (Search) -> Found, namespaces::search, "Search by key and by value";
    POST "/namespaces/{namespace}/import" [
        "key", "format", "ttl", "duplicates", "rename", "drop", "value", "parse", "encoding", "header-line",
        "keep-names", "keep-apostrophes"
    ] WRITER (Records) -> Imported, namespaces::import, "Store the records of a file";
    GET "/namespaces/{namespace}/export" ["format", "key", "value"] READER () -> Records, namespaces::export,
        "Read all keys as a file";

    POST "/invalidate/tag/{*tag}" [] WRITER () -> Tag, namespaces::invalidate_tag, "Invalidate every entry with a tag";
    POST "/invalidate/function/{namespace}/{*function}" [] WRITER () -> Function, namespaces::invalidate_function,
        "Invalidate every entry of a function";

    GET "/health" [] OPEN () -> Json, state::health, "Whether the process is live";
    GET "/ready" [] OPEN () -> Json, state::ready, "Whether it can serve";
    GET "/stats" [] READER () -> Json, state::stats, "Statistics, and what is wrong";
    GET "/metrics" [] READER () -> Text, state::metrics, "Statistics for Prometheus";
    GET "/status" [] READER () -> Page, page::status, "The status page";
};
