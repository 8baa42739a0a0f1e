//! CSV, as spreadsheets save it.

mod columns;
mod formula;
mod header;
mod reader;
mod rows;
mod writer;

pub use self::{columns::plain, reader::Reader, writer::Writer};
