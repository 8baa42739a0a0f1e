//! The storage traits of cachekit and all that implements them. This crate knows bytes, never
//! functions. Programs use it through `cachekit::backend`.

mod backend;
mod channel;
pub mod conformance;
mod error;
mod lease;
mod lifetime;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod scan;
mod token;

pub use backend::{Backend, Reply, Stamped, Stored, Write};
pub use channel::{Channel, Subscription};
pub use error::{Error, ErrorKind};
pub use lease::{Acquired, Ended, Leases};
pub use memory::MemoryBackend;
pub use scan::{Page, Scan};
pub use token::Token;

#[cfg(feature = "redis")]
pub use self::redis::{RedisBackend, RedisConfig};
