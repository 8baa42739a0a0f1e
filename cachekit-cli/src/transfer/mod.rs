//! Moving a namespace into a file and out of one, for the commands and the gateway alike.

pub mod backup;
pub mod export;
pub mod import;
mod input_file;
mod whole_file;

pub use self::{input_file::InputFile, whole_file::WholeFile};
