//! JSON and JSON Lines.

mod objects;
mod reader;

pub use self::reader::Reader;
