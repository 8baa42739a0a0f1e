//! Files of records: CSV, JSON and JSON Lines. Nothing here knows of a terminal, a path or a cache.
//!
//! [`read`] makes one pass. A caller that must not act on a broken file makes one with [`Keys`] first.

mod charset;
mod csv;
mod format;
mod json;
mod keys;
mod options;
mod problem;
mod reader;
mod row;
mod scanner;
mod writer;

pub use self::{
    format::Format,
    json::Node,
    keys::{Duplicates, Keys},
    options::Options,
    problem::Problem,
    reader::{Record, Records, read},
    row::Row,
    writer::Writer,
};
