//! Files of records: CSV, JSON and JSON Lines. Nothing here knows of a terminal, a path or a cache.
//!
//! [`read`] makes one pass. A caller that must not act on a broken file makes one with [`Keys`] first.

mod charset;
mod csv;
mod format;
mod json;
mod keys;
mod node;
mod options;
mod problem;
mod reader;
mod row;
mod scanner;
mod source;
mod writer;

pub use self::{
    csv::plain,
    format::Format,
    keys::{Duplicates, Keys},
    node::{Fields, Node},
    options::Options,
    problem::{Problem, quote},
    reader::{Records, read},
    row::Row,
    source::Record,
    writer::Writer,
};
