//! `cachekit serve`, as its clients see it.

mod access;
mod chores;
mod clients;
mod documents;
mod fleet;
mod harness;
mod http;
mod limits;
mod parity;
#[cfg(feature = "rabbitmq")]
mod queue;
mod wire;
