//! A snapshot in the forms that people and programs read.

mod json;
mod prometheus;
#[cfg(feature = "metrics")]
pub(crate) mod recorder;
mod series;
mod table;
