//! An entry's value, with no Rust type to read it as.

use cachekit_backends::Error;
use serde::Serialize;

use super::{entry::StoredEntry, inspector::Inspector, json};
use crate::{
    codec::{
        canonical::Encoder,
        corrupt,
        envelope::Envelope,
        format::{Format, Payload},
    },
    events::Encoding,
};

/// What [`Inspector::value`] makes of an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// One line of JSON. Where MessagePack holds more than JSON can, bytes are `{"$base64": "…"}`, and a
    /// map's key or a float that is not finite becomes a string.
    Json(String),
    /// What [`set_bytes`](crate::Namespace::set_bytes) stored.
    Bytes(Vec<u8>),
    /// Ciphertext that none of the cache's master keys opens, for the tenant that was given.
    Sealed,
}

impl Inspector {
    /// The value of `entry`. A `secure` function with a `tenant` also needs that, which has to be a string
    /// or an integer. It does no I/O.
    ///
    /// # Errors
    ///
    /// If the value is damaged, or past this cache's limits.
    pub fn value(&self, entry: &StoredEntry, tenant: Option<&str>) -> Result<Value, Error> {
        if entry.id.is_interop() {
            return json::of(Format::MessagePack, &entry.bytes).map(Value::Json);
        }
        if entry.id.function.is_none() {
            return match self.item(entry)?.content() {
                Some((Encoding::MessagePack, bytes)) => {
                    json::of(Format::MessagePack, bytes).map(Value::Json)
                }
                Some((Encoding::Json, bytes)) => json::of(Format::Json, bytes).map(Value::Json),
                Some((_, bytes)) => Ok(Value::Bytes(bytes.to_vec())),
                None => Err(corrupt("it marks a delete that a source of truth has yet to store")),
            };
        }
        match self.payload(entry, tenant)? {
            Some(Payload { format, bytes, .. }) => json::of(format, &bytes).map(Value::Json),
            None => Ok(Value::Sealed),
        }
    }

    fn payload(&self, entry: &StoredEntry, tenant: Option<&str>) -> Result<Option<Payload>, Error> {
        let (settings, envelope) = (&self.store().settings, Envelope::parse(&entry.bytes)?);
        if !envelope.is_sealed() {
            return envelope.open(None, settings.max_value_size).map(Some);
        }
        let (key, tenants) = (self.stored_key(&entry.id), encodings(tenant));
        Ok(settings.master_keys.iter().find_map(|master| {
            tenants.iter().find_map(|tenant| {
                let seal = master.sealer(&entry.id.namespace, tenant, &key);
                envelope.open(Some(&seal), settings.max_value_size).ok()
            })
        }))
    }
}

/// No tenant, and `tenant` as each type that its text could stand for.
fn encodings(tenant: Option<&str>) -> Vec<Vec<u8>> {
    fn encode<T: Serialize + std::str::FromStr>(text: &str) -> Option<Vec<u8>> {
        let mut encoder = Encoder::for_key();
        encoder.push(&text.parse::<T>().ok()?).ok()?;
        Some(encoder.bytes().to_vec())
    }
    let unsigned = [encode::<u8>, encode::<u16>, encode::<u32>, encode::<u64>, encode::<u128>];
    let signed = [encode::<i8>, encode::<i16>, encode::<i32>, encode::<i64>, encode::<i128>];
    let typed = unsigned.into_iter().chain(signed).filter_map(|encode| encode(tenant?));
    [Vec::new()].into_iter().chain(tenant.and_then(encode::<String>)).chain(typed).collect()
}
