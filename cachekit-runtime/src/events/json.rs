//! The JSON form of an event. It is a stored format, which docs/events.md specifies.

use std::{
    fmt::{Debug, Write},
    time::{Duration, UNIX_EPOCH},
};

use serde_json::Value;

use super::event::{Event, Payload};

const VERSION: u8 = 1;
/// The end of the year 9999, which is as far as RFC 3339 goes.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

impl Event {
    /// This event as one line of JSON, with no line break in it or after it.
    pub fn to_json(&self) -> String {
        let since = self.time.duration_since(UNIX_EPOCH).unwrap_or_default().min(LATEST);
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + since).to_string();
        let fault = self.fault.as_ref();
        let json = object([
            ("v", plain(Some(VERSION))),
            ("time", plain(Some(time))),
            ("node", plain(Some(&*self.node))),
            ("sequence", plain(Some(self.sequence))),
            ("kind", plain(Some(self.kind.name()))),
            ("namespace", plain(self.namespace.as_deref())),
            ("function", plain(self.function.as_deref())),
            ("key", plain(self.key.as_deref())),
            ("scope", plain(self.scope.map(snake_case))),
            ("tag", plain(self.tag.as_deref())),
            ("error", plain(fault.map(|fault| snake_case(fault.kind)))),
            ("message", plain(fault.and_then(|fault| fault.message.as_deref()))),
            ("breaker", plain(self.breaker.map(snake_case))),
            ("tier", plain(self.tier)),
            ("payload", self.payload.as_ref().map(payload)),
        ]);
        // JSON allows these in a string, but some readers end a line at them.
        json.replace('\u{85}', "\\u0085")
            .replace('\u{2028}', "\\u2028")
            .replace('\u{2029}', "\\u2029")
    }
}

fn payload(payload: &Payload) -> String {
    object([
        ("encoding", plain(Some(snake_case(payload.encoding)))),
        ("size", plain(Some(payload.size))),
        ("base64", plain(payload.bytes.as_deref().map(base64))),
    ])
}

/// Standard base64, with padding. Nothing else would bring that crate into a build with no features.
fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = String::with_capacity(bytes.len().div_ceil(3) * 4);
    for chunk in bytes.chunks(3) {
        let byte = |at| usize::from(chunk.get(at).copied().unwrap_or(0));
        let bits = byte(0) << 16 | byte(1) << 8 | byte(2);
        for place in 0..4 {
            let digit = DIGITS[bits >> (18 - 6 * place) & 63];
            text.push(if place <= chunk.len() { digit.into() } else { '=' });
        }
    }
    text
}

fn plain(value: Option<impl Into<Value>>) -> Option<String> {
    value.map(|value| value.into().to_string())
}

/// The members that are present, in the order given. Their values are JSON already.
fn object<const N: usize>(members: [(&str, Option<String>); N]) -> String {
    let mut json = String::from("{");
    for (name, value) in members.into_iter().filter_map(|(name, value)| Some((name, value?))) {
        let comma = if json.len() > 1 { "," } else { "" };
        let _infallible = write!(json, "{comma}\"{name}\":{value}");
    }
    json + "}"
}

/// The name of a public enum's variant, which can no more change than this format can.
fn snake_case(variant: impl Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

#[cfg(test)]
mod tests {
    use base64::{Engine, engine::general_purpose::STANDARD};

    #[test]
    fn base64_is_standard() {
        let bytes: Vec<u8> = (0..=u8::MAX).rev().collect();
        for bytes in (0..=bytes.len()).map(|from| &bytes[from..]) {
            assert_eq!(super::base64(bytes), STANDARD.encode(bytes));
        }
    }
}
