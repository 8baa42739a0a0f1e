//! Results as MessagePack or JSON, with proof that they come back unchanged.

use cachekit_backends::{Error, ErrorKind};
use serde::{Serialize, de::DeserializeOwned};

use super::{canonical::survey, corrupt, depth::Bounded, scan};
use crate::limits;

/// How a cache writes results. Any cache reads both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// MessagePack with field names: smaller, faster, and carries more.
    #[default]
    MessagePack,
    /// JSON. It cannot carry NaN, infinities, or maps with compound keys.
    Json,
}

/// A result in its format.
#[derive(Debug)]
pub(crate) struct Payload {
    pub(crate) format: Format,
    pub(crate) bytes: Vec<u8>,
    /// The hash of the result's canonical encoding. What is decoded must give it again.
    pub(crate) digest: u64,
}

/// Encodes `value`, or says why it would not come back equal as a `V`.
pub(crate) fn encode<T, V>(value: &T, format: Format, limit: usize) -> Result<Payload, Error>
where
    T: Serialize + ?Sized,
    V: Serialize + DeserializeOwned,
{
    // The survey goes first: the formats do not limit their recursion when writing.
    let digest = survey(value, limit)?;
    let mut bytes = Vec::with_capacity(64);
    let written = match format {
        // Serde's `flatten` and `untagged` always read the human-readable forms.
        Format::MessagePack => value
            .serialize(
                &mut rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable(),
            )
            .map_err(|cause| cause.to_string()),
        Format::Json => serde_json::to_writer(&mut bytes, value).map_err(|cause| cause.to_string()),
    };
    let unfit = |cause: &str| {
        Error::new(ErrorKind::Encoding, format!("{format:?} cannot carry it: {cause}"))
    };
    written.map_err(|cause| unfit(&cause))?;
    let payload = Payload { format, bytes, digest };
    match decode_checked::<V>(&payload, limit) {
        Ok(_) => Ok(payload),
        Err(refusal) if refusal.kind() == ErrorKind::Limit => Err(refusal),
        Err(_) => Err(unfit("it does not read back equal to what was written")),
    }
}

/// Decodes bytes from outside this process. A type that has
/// gained, lost or retyped a field may still decode, but then gives another digest.
pub(crate) fn decode_checked<V>(payload: &Payload, limit: usize) -> Result<V, Error>
where
    V: Serialize + DeserializeOwned,
{
    if payload.bytes.len() > limit {
        return Err(limits::too_large(limit));
    }
    if payload.format == Format::MessagePack {
        scan::check_message_pack(&payload.bytes)?;
    }
    let value = decode_foreign(payload.format, &payload.bytes)?;
    match survey(&value, limit)? {
        digest if digest == payload.digest => Ok(value),
        _ => Err(corrupt("it was written for another version of the result's type")),
    }
}

/// Decodes bytes whose nesting has been checked, but which may never have been a `V`.
pub(crate) fn decode_foreign<V: DeserializeOwned>(
    format: Format,
    bytes: &[u8],
) -> Result<V, Error> {
    match format {
        Format::MessagePack => {
            let mut reader = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
            V::deserialize(Bounded::new(&mut reader)).ok()
        }
        Format::Json => {
            let mut reader = serde_json::Deserializer::from_slice(bytes);
            V::deserialize(Bounded::new(&mut reader)).ok().filter(|_| reader.end().is_ok())
        }
    }
    .ok_or_else(undecodable)
}

/// Decodes bytes that have been decoded as a `V` before.
pub(crate) fn decode<V: DeserializeOwned>(format: Format, bytes: &[u8]) -> Result<V, Error> {
    match format {
        Format::MessagePack => {
            V::deserialize(&mut rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable())
                .ok()
        }
        Format::Json => serde_json::from_slice(bytes).ok(),
    }
    .ok_or_else(undecodable)
}

/// Serde's own message would quote the value.
fn undecodable() -> Error {
    corrupt("it does not decode as the result's type")
}
