//! Documents as JSON, in the forms that `cachekit get` and `import` use.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::STANDARD};
use rmpv::Value as Document;
use serde::{Serialize, Serializer, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    gateway::{
        limits::{apart, too_deep},
        refusal::{Result, invalid},
    },
    records::Node,
};

pub fn parse(json: &[u8]) -> Result<Node> {
    let json = str::from_utf8(json).map_err(|_| invalid("the JSON is not UTF-8"))?;
    apart(json.len(), || Node::parse(json.trim_start_matches('\u{feff}'))).map_err(|broken| {
        if broken.cause.contains("recursion limit") {
            return too_deep();
        }
        invalid(format_args!("line {} of the JSON: {}", broken.line, broken.cause))
    })
}

/// A request of a fixed shape.
pub fn parse_as<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    let parsed = apart(json.len(), || serde_json::from_slice(json));
    parsed.map_err(|cause| invalid(format_args!("the request's JSON: {cause}")))
}

pub fn from_node(node: Node) -> Document {
    if let Some(bytes) = node.as_bytes() {
        return Document::Binary(bytes);
    }
    match node {
        Node::Plain(Value::Bool(flag)) => flag.into(),
        Node::Plain(Value::String(text)) => text.into(),
        Node::Plain(Value::Number(number)) => match (number.as_u64(), number.as_i64()) {
            (Some(integer), _) => integer.into(),
            (_, Some(integer)) => integer.into(),
            _ => number.as_f64().map_or(Document::Nil, Document::F64),
        },
        Node::Plain(_) => Document::Nil,
        Node::List(items) => Document::Array(items.into_iter().map(from_node).collect()),
        Node::Object(fields) => Document::Map(
            fields.0.into_iter().map(|(name, it)| (name.into(), from_node(it))).collect(),
        ),
    }
}

pub fn to_json(document: &Document) -> String {
    serde_json::to_string(&Json(document)).expect("every document has a form in JSON")
}

/// What JSON calls the field with this key.
pub fn field_name(key: &Document) -> Cow<'_, str> {
    key.as_str().map_or_else(|| key.to_string().into(), Cow::from)
}

/// Serializes a document as JSON can hold it.
pub struct Json<'a>(pub &'a Document);

impl Json<'_> {
    pub fn to_value(&self) -> Value {
        serde_json::to_value(self).expect("every document has a form in JSON")
    }
}

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        let base64 = |bytes| serde_json::json!({ "$base64": STANDARD.encode(bytes) });
        match self.0 {
            Document::Binary(bytes) => base64(bytes).serialize(to),
            Document::Ext(kind, bytes) => (kind, base64(bytes)).serialize(to),
            Document::F32(number) if !number.is_finite() => to.collect_str(number),
            Document::F64(number) if !number.is_finite() => to.collect_str(number),
            Document::Array(items) => to.collect_seq(items.iter().map(Json)),
            Document::Map(fields) => {
                to.collect_map(fields.iter().map(|(key, value)| (field_name(key), Json(value))))
            }
            plain => plain.serialize(to),
        }
    }
}
