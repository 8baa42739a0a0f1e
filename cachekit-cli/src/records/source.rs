//! What the reader of each format gives.

use super::{node::Node, problem::Result, scanner::Scanner};

pub struct Record {
    /// Where it starts.
    pub line: u64,
    pub key: String,
    pub value: Node,
}

pub trait Source {
    fn next(&mut self, scanner: &mut Scanner<'_>) -> Result<Option<Record>>;

    fn notes(&self) -> Vec<String> {
        Vec::new()
    }
}
