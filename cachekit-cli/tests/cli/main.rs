//! The built `cachekit` program, run as a user runs it.

mod support;
mod target;
