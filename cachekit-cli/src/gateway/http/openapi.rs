//! The OpenAPI document.

use serde_json::{Value, json};

use super::{
    reply,
    routes::{READER, ROOT, ROUTES, Route},
};

const OWN: &Route = &Route {
    method: "GET",
    path: "/openapi.json",
    role: READER,
    parameters: &[],
    body: None,
    reply: "Json",
    summary: "This document",
    handler: |_| Box::pin(async { Ok(reply::json(document())) }),
};

pub fn all_routes() -> impl Iterator<Item = &'static Route> {
    ROUTES.iter().chain([OWN])
}

fn document() -> Value {
    let components: Value =
        serde_json::from_str(include_str!("components.json")).expect("a test reads it");
    let mut paths = json!({});
    for route in all_routes() {
        paths[ROOT.to_owned() + &route.path.replace('*', "")][route.method.to_lowercase()] =
            operation(route);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "cachekit", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "key": [] }, { "bearer": [] }, { "user": [] }],
        "paths": paths,
        "components": components,
    })
}

fn operation(route: &Route) -> Value {
    let component =
        |kind: &str, name: &str| json!({ "$ref": format!("#/components/{kind}/{name}") });
    let segments = route.path.split('/').filter_map(|it| it.strip_prefix('{')?.strip_suffix('}'));
    let segments = segments.map(|name| {
        json!({ "name": name.trim_start_matches('*'), "in": "path", "required": true, "schema": { "type": "string" } })
    });
    let query = route.parameters.iter().map(|name| component("parameters", name));
    let mut operation = json!({
        "summary": route.summary,
        "parameters": segments.chain(query).collect::<Value>(),
        "responses": { "2XX": component("responses", route.reply), "default": component("responses", "Refusal") },
    });
    if let Some(body) = route.body {
        operation["requestBody"] = component("requestBodies", body);
    }
    match route.role {
        Some(role) => operation["x-role"] = json!(role),
        None => operation["security"] = json!([]),
    }
    operation
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reference_leads_somewhere() {
        let document = document();
        let text = document.to_string();
        let references: Vec<_> =
            text.split("\"#").skip(1).filter_map(|it| it.split('"').next()).collect();
        assert!(references.len() > 2 * ROUTES.len());
        references.iter().for_each(|it| assert!(document.pointer(it).is_some(), "{it}"));
    }
}
