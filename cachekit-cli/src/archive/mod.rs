//! The backup file. It is a stored format, which docs/formats.md specifies.

mod lines;
mod reader;
mod writer;

pub use lines::Header;
pub use reader::{Reader, Record};
pub use writer::Writer;
