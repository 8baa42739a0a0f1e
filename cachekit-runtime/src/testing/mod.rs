//! Tools for testing code that uses cachekit: a clock, a backend that misbehaves on demand, and
//! separate caches for parallel tests.

mod backend;
mod scope;

pub use backend::{Fault, Operation, TestBackend};
pub use scope::{Scope, ScopeGuard};

pub use crate::clock::TestClock;
