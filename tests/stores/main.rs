//! Tests of whole caches over durable stores.

mod batches;
mod formats;
mod limits;
mod model;
mod processes;
mod support;
