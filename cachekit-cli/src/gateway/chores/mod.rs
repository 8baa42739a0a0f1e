//! What a gateway does with nobody asking.

pub mod backups;
mod file_names;
pub mod inbox;
mod settling;
