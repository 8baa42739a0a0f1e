//! A JSON value. Unlike `serde_json`'s, it keeps the order of fields, and refuses a name that comes twice.

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
    marker::PhantomData,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, SeqAccess, Visitor},
};
use serde_json::Value;

use crate::{records::problem::quote, text::huge_integer};

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Node {
    /// Not a list or an object.
    Plain(Value),
    List(Vec<Node>),
    Object(Fields<Node>),
}

#[derive(Clone)]
pub struct Fields<V>(pub Vec<(String, V)>);

/// Why text is not a [`Node`].
pub struct Broken {
    /// Counted from 1.
    pub line: u64,
    pub cause: String,
}

impl Node {
    pub fn parse(json: &str) -> Result<Self, Broken> {
        let node = serde_json::from_str(json).map_err(|error| {
            let (line, column) = (error.line().max(1), error.column());
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |it| it.0);
            let text = json.lines().nth(line - 1).unwrap_or_default();
            let near = text[text.floor_char_boundary(column.saturating_sub(20))..].trim();
            let cause = match error.classify() {
                serde_json::error::Category::Eof => "it is cut short".to_owned(),
                serde_json::error::Category::Data => cause.to_owned(),
                _ => format!("it is not JSON: {cause}, near {}", quote(near)),
            };
            Broken { line: line as u64, cause }
        })?;
        let Some(integer) = huge_integer(json) else { return Ok(node) };
        let before = &json[..integer.as_ptr().addr() - json.as_ptr().addr()];
        let cause =
            format!("{} is past 64 bits, and would be rounded. Put it in quotes", quote(integer));
        Err(Broken { line: 1 + before.matches('\n').count() as u64, cause })
    }

    /// Gives an object's own fields their new names. `Err` if two would share one.
    pub fn rename(&mut self, renames: &BTreeMap<String, String>) -> Result<(), String> {
        let Self::Object(fields) = self else { return Ok(()) };
        let mut is_changed = false;
        for (name, _) in &mut fields.0 {
            if let Some(new) = renames.get(name) {
                new.clone_into(name);
                is_changed = true;
            }
        }
        match is_changed.then(|| fields.repeated_name()).flatten() {
            Some(name) => Err(format!("renaming gives two fields the name {}", quote(name))),
            None => Ok(()),
        }
    }

    /// The bytes that `{"$base64": "…"}` stands for.
    pub fn as_bytes(&self) -> Option<Vec<u8>> {
        let Self::Object(Fields(fields)) = self else { return None };
        match &fields[..] {
            [(name, Self::Plain(Value::String(text)))] if name == "$base64" => {
                STANDARD.decode(text).ok()
            }
            _ => None,
        }
    }
}

impl<V> Fields<V> {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|field| field.0 == name)
    }

    pub fn repeated_name(&self) -> Option<&str> {
        let mut seen = HashSet::with_capacity(self.0.len());
        self.0.iter().map(|field| &*field.0).find(|&name| !seen.insert(name))
    }
}

impl<V: Serialize> Serialize for Fields<V> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Fields<V> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(FieldsVisitor(PhantomData))
    }
}

struct FieldsVisitor<V>(PhantomData<V>);

impl<'de, V: Deserialize<'de>> Visitor<'de> for FieldsVisitor<V> {
    type Value = Fields<V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<V>, A::Error> {
        let fields = std::iter::from_fn(|| map.next_entry().transpose());
        let fields = Fields(fields.collect::<Result<_, _>>()?);
        match fields.repeated_name() {
            Some(name) => Err(de::Error::custom(format_args!(
                "an object has the field {} twice",
                quote(name)
            ))),
            None => Ok(fields),
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

macro_rules! visit_plain {
    ($($method:ident($kind:ty)),*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Node, E> {
            Ok(Node::Plain(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    visit_plain!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Plain(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Node, A::Error> {
        FieldsVisitor(PhantomData).visit_map(map).map(Node::Object)
    }
}
