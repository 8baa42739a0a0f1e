//! A key and its value, as the fields of one record.

use serde_json::value::{RawValue, to_raw_value};

use super::{node::Fields, problem::quote};

pub struct Row {
    /// As text, so that no number is rounded.
    pub fields: Fields<Box<RawValue>>,
    /// Whether the key's field is no part of the value.
    pub adds_key: bool,
}

impl Row {
    /// The fields of the object `json`, and the key unless it is one of them.
    pub fn spread(key_field: &str, key: &str, json: &str) -> Result<Self, String> {
        let mut fields: Fields<Box<RawValue>> =
            serde_json::from_str(json).map_err(|it| format!("{it}. Give --value"))?;
        let Some(at) = fields.position(key_field) else {
            fields
                .0
                .insert(0, (key_field.to_owned(), to_raw_value(key).map_err(|it| it.to_string())?));
            return Ok(Self { fields, adds_key: true });
        };
        let own = fields.0[at].1.get();
        let is_integer = own.parse::<i64>().is_ok() || own.parse::<u64>().is_ok();
        if is_integer && own == key || serde_json::from_str::<String>(own).is_ok_and(|it| it == key)
        {
            return Ok(Self { fields, adds_key: false });
        }
        Err(format!(
            "its field {} is {}, which is not its key. Give --key a name that no value has",
            quote(key_field),
            quote(own),
        ))
    }

    /// The key, and all of `json` in one field.
    pub fn pair(
        key_field: &str,
        key: &str,
        value_field: &str,
        json: String,
    ) -> Result<Self, String> {
        if key_field == value_field {
            return Err(format!(
                "its key and its value would both be {}. See --key and --value",
                quote(key_field)
            ));
        }
        let names = [key_field, value_field].map(str::to_owned);
        let fields = names.into_iter().zip([to_raw_value(key), RawValue::from_string(json)]);
        let fields = fields.map(|(name, value)| Ok((name, value.map_err(|it| it.to_string())?)));
        Ok(Self { fields: Fields(fields.collect::<Result<_, String>>()?), adds_key: true })
    }
}
