//! Outages, encryption and bad bytes: what a cache does when L2 cannot be trusted.

mod allocations;
mod backpressure;
mod breaker;
mod damage;
mod event_sinks;
mod fuzz;
mod large_values;
mod master_keys;
mod matrix;
mod outages;
mod replay;
mod rotation;
mod secrecy;
mod slow_invalidations;
mod support;
mod tampering;
mod timeouts;
