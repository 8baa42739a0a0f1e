//! Moving a namespace into a file and out of one, for the commands and the gateway alike.

pub mod backup;
mod database_file;
pub mod export;
pub mod import;
mod input_file;
mod whole_file;

pub use self::{
    database_file::refuse_database,
    input_file::InputFile,
    whole_file::{WholeFile, compress},
};
