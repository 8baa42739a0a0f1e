//! Statistics: what counts and measures, the plain data of a snapshot, and its exports.

pub(crate) mod breaker;
mod calls;
mod counters;
pub(crate) mod errors;
pub(crate) mod export;
pub(crate) mod histogram;
pub(crate) mod meter;
pub(crate) mod occupancy;
pub(crate) mod snapshot;

pub use self::calls::Stats;
pub(crate) use self::counters::{Count, Counters};
