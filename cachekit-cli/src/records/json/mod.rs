//! JSON and JSON Lines.

mod node;
mod objects;
mod reader;

pub use self::{
    node::{Fields, Node},
    reader::Reader,
};
