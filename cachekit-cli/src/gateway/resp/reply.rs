//! Replies, and errors in Redis's own words.

use redis_protocol::{
    resp2::{self, types::Resp2Frame},
    resp3::{self, types::Resp3Frame},
};

use crate::gateway::{
    document::{self, Document},
    refusal::{Cause, Refusal},
};

pub enum Reply {
    Status(&'static str),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Null,
    List(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
}

pub const OK: Reply = Reply::Status("OK");

pub type Result<T = Reply> = std::result::Result<T, Error>;

/// A refusal whose message starts with its code, such as `ERR`.
pub struct Error(pub Refusal);

impl Error {
    pub fn new(text: impl std::fmt::Display) -> Self {
        Self(Cause::Invalid.because(text))
    }

    pub fn syntax() -> Self {
        Self::new("ERR syntax error")
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format_args!("ERR wrong number of arguments for '{command}' command"))
    }

    pub fn not_an_integer() -> Self {
        Self::new("ERR value is not an integer or out of range")
    }

    pub fn wrong_type() -> Self {
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value")
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.cause {
            Cause::Unauthenticated => "NOAUTH",
            Cause::Forbidden => "NOPERM",
            Cause::Full => "OOM",
            Cause::NotAnnounced => "NOTANNOUNCED",
            _ => "ERR",
        };
        Self(refusal.cause.because(format_args!("{code} {refusal}")))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Error(error.0.message.replace(['\r', '\n'], " "))
    }
}

impl From<Document> for Reply {
    fn from(value: Document) -> Self {
        Self::Bulk(document::into_bytes(value))
    }
}

impl Reply {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Bulk(text.into().into_bytes())
    }

    pub fn count(count: impl Into<usize>) -> Self {
        Self::Integer(count.into() as i64)
    }

    pub fn or_null(reply: Option<impl Into<Self>>) -> Self {
        reply.map_or(Self::Null, Into::into)
    }

    pub fn append_to(self, bytes: &mut Vec<u8>, is_resp3: bool) {
        let start = bytes.len();
        let written = if is_resp3 {
            let frame = self.into_resp3();
            bytes.resize(start + frame.encode_len(false), 0);
            resp3::encode::complete::encode(&mut bytes[start..], &frame, false)
        } else {
            let frame = self.into_resp2();
            bytes.resize(start + frame.encode_len(false), 0);
            resp2::encode::encode(&mut bytes[start..], &frame, false)
        };
        bytes.truncate(start + written.expect("it has the room that it asked for"));
    }

    fn into_resp2(self) -> resp2::types::OwnedFrame {
        use resp2::types::OwnedFrame as Frame;
        match self {
            Self::Status(text) => Frame::SimpleString(text.into()),
            Self::Error(text) => Frame::Error(text),
            Self::Integer(number) => Frame::Integer(number),
            Self::Bulk(bytes) => Frame::BulkString(bytes),
            Self::Null => Frame::Null,
            Self::List(items) => Frame::Array(items.into_iter().map(Self::into_resp2).collect()),
            Self::Map(pairs) => {
                Self::List(pairs.into_iter().flat_map(<[_; 2]>::from).collect()).into_resp2()
            }
        }
    }

    fn into_resp3(self) -> resp3::types::OwnedFrame {
        use resp3::types::OwnedFrame as Frame;
        let attributes = None;
        match self {
            Self::Status(text) => Frame::SimpleString { data: text.into(), attributes },
            Self::Error(data) => Frame::SimpleError { data, attributes },
            Self::Integer(data) => Frame::Number { data, attributes },
            Self::Bulk(data) => Frame::BlobString { data, attributes },
            Self::Null => Frame::Null,
            Self::List(items) => {
                Frame::Array { data: items.into_iter().map(Self::into_resp3).collect(), attributes }
            }
            Self::Map(pairs) => {
                let data = pairs
                    .into_iter()
                    .map(|(key, value)| (key.into_resp3(), value.into_resp3()))
                    .collect();
                Frame::Map { data, attributes }
            }
        }
    }
}
