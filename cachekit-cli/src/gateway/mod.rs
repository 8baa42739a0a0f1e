//! `cachekit serve`. Each protocol turns its requests into calls of `service`, which has only the cache
//! behind it.

pub mod access;
mod chores;
mod document;
mod glob;
mod http;
mod lifecycle;
mod limits;
mod meters;
mod net;
#[cfg(feature = "rabbitmq")]
mod queue;
pub mod refusal;
mod resp;
mod service;
mod shared;

pub use self::lifecycle::{Settings, run};
