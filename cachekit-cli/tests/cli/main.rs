//! The built `cachekit` program, run as a user runs it.

mod backup;
mod broken_backups;
mod doctor;
mod invalidate;
mod looking;
mod program;
mod stores;
mod support;
mod target;
