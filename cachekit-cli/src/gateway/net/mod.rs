//! Taking connections, for either protocol.

mod door;
mod seats;
pub mod tls;

pub use self::door::{Address, Door, Stream, Visitor, linger};
