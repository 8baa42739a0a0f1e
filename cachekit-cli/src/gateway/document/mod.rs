//! Values whose type only their writer knows.

pub mod condition;
mod json;
mod path;
mod size;

use cachekit::{
    events::Encoding,
    inspect::{Content, Untyped},
};
/// All that MessagePack can hold, so that a change to one field keeps the others as they were.
pub use rmpv::Value as Document;

use self::size::depth;
pub use self::{
    json::{Json, field_name, from_node, parse, parse_as, to_json},
    path::Path,
    size::memory,
};
use super::{
    limits::{NESTING, apart, too_deep},
    refusal::Result,
};

/// Raw bytes are a document too.
pub fn decode(content: &Content) -> Result<Document> {
    if content.encoding() == Encoding::Bytes {
        return Ok(Document::Binary(content.bytes().to_vec()));
    }
    Ok(apart(content.bytes().len(), || content.decode())?)
}

pub fn encode(document: &Document, into: &Untyped) -> Result<Content> {
    if depth(document) > NESTING {
        return Err(too_deep());
    }
    Ok(match document {
        Document::Binary(bytes) => into.raw(bytes)?,
        other => into.encode(other)?,
    })
}

/// A string if it can be one, which is what a Rust program would read it as.
pub fn from_bytes(bytes: &[u8]) -> Document {
    str::from_utf8(bytes).map_or_else(|_| bytes.into(), Document::from)
}

/// Text and bytes as they are, and anything else as JSON.
pub fn into_bytes(document: Document) -> Vec<u8> {
    match document {
        Document::String(text) => text.into_bytes(),
        Document::Binary(bytes) => bytes,
        other => to_json(&other).into_bytes(),
    }
}
