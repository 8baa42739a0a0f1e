//! How a file is to be read.

use bytesize::ByteSize;
use clap::Args;
use encoding_rs::Encoding;

/// Whatever a record of this size holds, it fits the default limit of a value.
const LARGEST_RECORD: ByteSize = ByteSize::mib(8);

#[derive(Args)]
pub struct Options {
    /// The field that holds each record's key
    #[arg(long, value_name = "FIELD")]
    pub key: String,
    /// Store a field under another name. In CSV, '#3' is the third column
    #[arg(long, value_name = "OLD=NEW", value_parser = renaming)]
    pub rename: Vec<(String, String)>,
    /// Leave a field out of what is stored; it can still be the key
    #[arg(long, value_name = "FIELD")]
    pub drop: Vec<String>,
    /// Store this field alone, instead of the whole record
    #[arg(long, value_name = "FIELD", conflicts_with = "drop")]
    pub value: Option<String>,
    /// Such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, by the content]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// Refuse a longer line or record
    #[arg(long, value_name = "SIZE", default_value_t = LARGEST_RECORD)]
    pub max_record: ByteSize,
    /// Read a column's cells as JSON: numbers, true, false, lists and objects. An empty one is null
    #[arg(long, value_name = "FIELD", help_heading = "CSV", allow_hyphen_values = true)]
    pub parse: Vec<String>,
    /// Store the header's names as they are, instead of in lower case with _ for spaces
    #[arg(long, help_heading = "CSV")]
    pub keep_names: bool,
    /// Keep a ' ahead of what looks like a formula, where `export` puts one
    #[arg(long, help_heading = "CSV")]
    pub keep_apostrophes: bool,
    /// The line of the header [default: the first that names the key]
    #[arg(long, value_name = "LINE", help_heading = "CSV", value_parser = clap::value_parser!(u64).range(1..))]
    pub header_line: Option<u64>,
}

impl Options {
    /// A flag that was given, and that only CSV has a use for.
    pub fn csv_flag(&self) -> Option<&'static str> {
        [
            (!self.parse.is_empty(), "--parse"),
            (self.keep_names, "--keep-names"),
            (self.keep_apostrophes, "--keep-apostrophes"),
            (self.header_line.is_some(), "--header-line"),
        ]
        .into_iter()
        .find_map(|(is_given, flag)| is_given.then_some(flag))
    }
}

fn renaming(text: &str) -> Result<(String, String), &'static str> {
    match text.rsplit_once('=').map(|(old, new)| (old, new.trim())) {
        Some((old, new)) if !old.is_empty() && !new.is_empty() => Ok((old.into(), new.into())),
        _ => Err("expected OLD=NEW"),
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    // Windows' numbers for the code pages that have no such label on the web.
    let label = match &*name.to_lowercase() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        _ => name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name such as utf-8, utf-16le, windows-1250, macintosh or shift_jis")
}
