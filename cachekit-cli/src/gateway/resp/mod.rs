//! Redis's protocol, in versions 2 and 3. `commands` is its one table.

mod commands;
mod connection;
mod cursors;
mod framer;
mod greeting;
mod hashes;
mod keys;
mod regions;
mod reply;
mod session;
mod strings;

pub use self::{connection::serve, cursors::Cursors};
