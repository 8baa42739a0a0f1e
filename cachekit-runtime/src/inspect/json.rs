//! A stored document as JSON text, with its fields in their order.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use cachekit_backends::Error;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::codec::{corrupt, format::Format, scan};

pub(super) fn of(format: Format, bytes: &[u8]) -> Result<String, Error> {
    let json = match format {
        Format::Json => str::from_utf8(bytes)
            .ok()
            .filter(|json| serde_json::from_str::<IgnoredAny>(json).is_ok())
            .map(|json| json.replace(['\n', '\r', '\t'], " ")),
        Format::MessagePack => {
            scan::check_message_pack(bytes)?;
            let mut json = String::new();
            let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
            let written = Writer { json: &mut json, in_key: false }.deserialize(&mut reader);
            written.ok().map(|()| json)
        }
    };
    json.ok_or_else(|| corrupt("its value is not a document of its format"))
}

struct Writer<'a> {
    json: &'a mut String,
    /// Keys inside a key are not quoted, since each level would double the escapes.
    in_key: bool,
}

impl Writer<'_> {
    fn inner(&mut self) -> Writer<'_> {
        Writer { json: self.json, in_key: self.in_key }
    }

    fn push<E>(self, json: impl fmt::Display) -> Result<(), E> {
        let _infallible = fmt::Write::write_fmt(self.json, format_args!("{json}"));
        Ok(())
    }

    /// Ends a container, in place of the comma after its last item.
    fn close<E>(self, bracket: char) -> Result<(), E> {
        self.json.truncate(self.json.strip_suffix(',').map_or(self.json.len(), str::len));
        self.push(bracket)
    }

    fn float<E>(self, number: impl fmt::Debug, is_finite: bool) -> Result<(), E> {
        let quote = if is_finite { "" } else { "\"" };
        self.push(format_args!("{quote}{number:?}{quote}"))
    }
}

impl<'de> DeserializeSeed<'de> for Writer<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Writer<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MessagePack")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.push("null")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.push(value)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<(), E> {
        self.push(number)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<(), E> {
        self.push(number)
    }

    fn visit_f32<E: de::Error>(self, number: f32) -> Result<(), E> {
        self.float(number, number.is_finite())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<(), E> {
        self.float(number, number.is_finite())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.push(Value::from(text))
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<(), E> {
        self.push(format_args!("{{\"$base64\":\"{}\"}}", STANDARD.encode(bytes)))
    }

    /// An extension, as its type and its bytes.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        self.deserialize(reader)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        self.json.push('[');
        while items.next_element_seed(self.inner())?.is_some() {
            self.json.push(',');
        }
        self.close(']')
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut pairs: A) -> Result<(), A::Error> {
        self.json.push('{');
        let mut key_from = self.json.len();
        while pairs.next_key_seed(Writer { in_key: true, ..self.inner() })?.is_some() {
            if !self.in_key && !self.json[key_from..].starts_with('"') {
                let key = self.json.split_off(key_from);
                self.inner().push(Value::from(key))?;
            }
            self.json.push(':');
            pairs.next_value_seed(self.inner())?;
            self.json.push(',');
            key_from = self.json.len();
        }
        self.close('}')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_of_message_pack_has_a_form() {
        for (bytes, json) in [
            (&b"\x82\xa1z\x90\xa1a\x93\xc0\xc3\xff"[..], r#"{"z":[],"a":[null,true,-1]}"#),
            (b"\x82\x07\x80\x92\x01\xa1,\xa1\n", r#"{"7":{},"[1,\",\"]":"\n"}"#),
            (b"\x92\xca\x3d\xcc\xcc\xcd\xca\x7f\xc0\0\0", r#"[0.1,"NaN"]"#),
            (b"\xc4\x02\0\xff", r#"{"$base64":"AP8="}"#),
            (b"\xd4\x05\0", r#"[5,{"$base64":"AA=="}]"#),
        ] {
            assert_eq!(of(Format::MessagePack, bytes).unwrap(), json);
        }
        assert!(of(Format::MessagePack, b"\xdd\xff\xff\xff\xff").is_err());
        assert!(of(Format::Json, b"{").is_err());
    }

    #[test]
    fn keys_within_keys_do_not_multiply() {
        let bytes = [[0x81; 100], [0xa0; 100]].concat();
        let json = of(Format::MessagePack, &[&bytes[..], &[0xa0]].concat()).unwrap();
        assert!(json.len() < 1000 && serde_json::from_str::<Value>(&json).is_ok(), "{json}");
    }
}
