//! Tests that need no server.

mod allocations;
mod attribute;
mod batch;
mod compile_errors;
mod configuration;
mod event_sinks;
mod events;
mod flights;
mod formats;
mod freshness;
mod handles;
mod invalidation;
mod keys;
mod lifetimes;
mod lints;
mod memory;
mod namespaces;
mod on_error;
mod outside;
mod properties;
mod settings;
mod source;
mod support;
mod tiers;
mod values;
