//! Several processes on real Redis servers: they compute once, and an invalidation wins.

mod acl;
mod batch;
mod callers;
mod channel;
mod cluster;
mod deployments;
mod environment;
mod eviction;
mod footprint;
mod history;
mod interop;
mod invalidation;
mod leases;
mod lifetimes;
mod support;
