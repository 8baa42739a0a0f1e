//! The formats, and the names of their files.

use std::path::Path;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// A header, and a row for each record
    Csv,
    /// The same, with tabs
    Tsv,
    /// An array of objects
    Json,
    /// An object on each line
    #[value(alias = "ndjson")]
    Jsonl,
}

impl Format {
    /// By the extension, ahead of any `.gz`.
    pub fn of(name: &Path) -> Option<Self> {
        let name = name.file_name()?.to_string_lossy().to_lowercase();
        match name.trim_end_matches(".gz").rsplit_once('.')?.1 {
            // As Excel names its text with tabs.
            "txt" => Some(Self::Tsv),
            extension => Self::from_str(extension, false).ok(),
        }
    }

    pub fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}
