//! One request that has been let in, and the parts that handlers take from it.

use std::{collections::HashMap, io::Read, sync::Arc, time::Duration};

use axum::{
    body::{Body, Bytes, HttpBody},
    http::{HeaderMap, HeaderName, header},
};
use bytesize::ByteSize;
use cachekit::Ttl;
use clap::Args;
use futures_util::StreamExt;
use tokio::io::{AsyncSeekExt, AsyncWrite, AsyncWriteExt};

use crate::{
    arguments,
    gateway::{
        refusal::{Cause, Result, invalid},
        service::{Gateway, Region},
    },
    text,
};

/// The longest silence in the middle of a body.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub struct Call {
    pub gateway: Arc<Gateway>,
    pub segments: HashMap<String, String>,
    pub query: Vec<(String, String)>,
    pub headers: HeaderMap,
    /// In a lock only because a `Body` is not `Sync`.
    pub body: parking_lot::Mutex<Body>,
}

impl Call {
    /// What stands in the route's `{name}`.
    pub fn segment(&self, name: &str) -> &str {
        self.segments.get(name).map_or("", String::as_str)
    }

    pub fn region(&self) -> Result<Region> {
        self.gateway.region(self.segment("namespace"))
    }

    pub fn parameter(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.query.iter().filter(|it| it.0 == name).map(|it| &*it.1);
        match (values.next(), values.next()) {
            (first, None) => Ok(first),
            _ => Err(invalid(format_args!("the parameter {name} is given twice"))),
        }
    }

    pub fn ttl(&self) -> Result<Option<Ttl>> {
        let ttl = self.parameter("ttl")?.map(arguments::ttl).transpose();
        ttl.map_err(|cause| invalid(format_args!("ttl: {cause}")))
    }

    /// The parameters, read as the flags of the command that does the same.
    pub fn flags<T: Args>(&self) -> Result<T> {
        let flag = |(name, value): &(String, String)| match &**value {
            "" | "true" if name.starts_with("keep-") => format!("--{name}"),
            _ => format!("--{name}={value}"),
        };
        arguments::from_flags(self.query.iter().map(flag)).map_err(invalid)
    }

    /// The first media type in a header, in lower case and with no parameters.
    pub fn media_type(&self, name: HeaderName) -> String {
        let value = self.headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default();
        value.split([';', ',']).next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    pub async fn bytes(&self) -> Result<Vec<u8>> {
        if !matches!(&*self.media_type(header::CONTENT_ENCODING), "" | "identity") {
            return Err(Cause::Unsupported.because("only an import can be compressed"));
        }
        let mut bytes = Vec::new();
        self.copy_body(&mut bytes, self.gateway.limits.body_bytes() as u64).await?;
        Ok(bytes)
    }

    /// The body as UTF-8, from that or from what starts with a byte-order mark.
    pub async fn text(&self) -> Result<Vec<u8>> {
        let bytes = self.bytes().await?;
        if !matches!(bytes[..], [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            return Ok(bytes);
        }
        let mut text = Vec::new();
        text::decode(&bytes[..]).read_to_end(&mut text)?;
        Ok(text)
    }

    /// The body in a file with no name.
    pub async fn file(&self) -> Result<std::fs::File> {
        let mut file = tokio::fs::File::from_std(tempfile::tempfile()?);
        self.copy_body(&mut file, self.gateway.limits.max_import.0).await?;
        file.flush().await?;
        file.rewind().await?;
        Ok(file.into_std().await)
    }

    async fn copy_body(&self, sink: &mut (impl AsyncWrite + Unpin), largest: u64) -> Result {
        let too_large = || {
            Cause::TooLarge
                .because(format_args!("the body is past the limit of {}", ByteSize(largest)))
        };
        let body = std::mem::take(&mut *self.body.lock());
        if body.size_hint().lower() > largest {
            return Err(too_large());
        }
        let (mut chunks, mut room) = (body.into_data_stream(), largest);
        let patience = self.gateway.limits.idle_timeout.min(LONGEST_PAUSE);
        loop {
            let chunk = tokio::time::timeout(patience, chunks.next()).await;
            let chunk =
                chunk.map_err(|_| Cause::TooSlow.because("the rest of the body did not come"))?;
            let Some(chunk) = chunk else { return Ok(()) };
            let chunk: Bytes =
                chunk.map_err(|cause| invalid(format_args!("the body is broken: {cause}")))?;
            room = room.checked_sub(chunk.len() as u64).ok_or_else(too_large)?;
            sink.write_all(&chunk).await?;
        }
    }
}
