//! Writing a table. Its header needs every field's name, so the rows wait in a temporary file.

use std::{
    borrow::Cow,
    collections::HashMap,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
};

use super::{columns::plain, formula};
use crate::records::{node::Fields, row::Row};

/// As many as a spreadsheet has.
const COLUMNS: usize = 16_384;

pub struct Writer {
    separator: &'static str,
    columns: Vec<Column>,
    places: HashMap<String, usize>,
    /// A JSON array of finished cells for each row, without those of columns that came later.
    rows: BufWriter<File>,
}

struct Column {
    name: String,
    has_text: bool,
    has_json: bool,
}

impl Writer {
    pub fn new(separator: &'static str, key: &str) -> io::Result<Self> {
        let rows = BufWriter::new(tempfile::tempfile()?);
        let mut writer = Self { separator, columns: Vec::new(), places: HashMap::new(), rows };
        writer.place_of(key).map(|_| writer)
    }

    fn place_of(&mut self, name: &str) -> io::Result<usize> {
        if let Some(&place) = self.places.get(name) {
            return Ok(place);
        }
        if self.columns.len() == COLUMNS {
            let cause = format!(
                "the values have more than {COLUMNS} different fields. Give --value, or export JSON"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        self.places.insert(name.to_owned(), self.columns.len());
        self.columns.push(Column { name: name.to_owned(), has_text: false, has_json: false });
        Ok(self.columns.len() - 1)
    }

    pub fn add(&mut self, row: &Row) -> io::Result<()> {
        let (Fields(fields), mut cells) = (&row.fields, Vec::new());
        for (name, value) in fields {
            let place = self.place_of(name)?;
            cells.resize(cells.len().max(place + 1), String::new());
            let column = &mut self.columns[place];
            cells[place] = match value.get() {
                "null" => continue,
                json if json.starts_with('"') => {
                    column.has_text = true;
                    cell(&serde_json::from_str::<String>(json)?).into_owned()
                }
                json => {
                    column.has_json = true;
                    // A negative number is no formula.
                    if json.starts_with('-') { json.to_owned() } else { cell(json).into_owned() }
                }
            };
        }
        serde_json::to_writer(&mut self.rows, &cells)?;
        self.rows.write_all(b"\n")
    }

    /// The flags with which `import` gives the same names and types again.
    pub fn import_flags(&self) -> Vec<String> {
        let typed = self.columns.iter().filter(|column| column.has_json && !column.has_text);
        let mut flags: Vec<_> =
            typed.flat_map(|it| ["--parse".to_owned(), it.name.clone()]).collect();
        if self.columns.iter().any(|column| plain(&column.name) != column.name) {
            flags.push("--keep-names".to_owned());
        }
        flags
    }

    pub fn finish(self, mut write_line: impl FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        let header: Vec<_> = self.columns.iter().map(|column| cell(&column.name)).collect();
        write_line(&header.join(self.separator))?;
        let mut rows = self.rows.into_inner()?;
        rows.rewind()?;
        BufReader::new(rows).lines().try_for_each(|row| {
            let mut cells: Vec<String> = serde_json::from_str(&row?)?;
            cells.resize(header.len(), String::new());
            write_line(&cells.join(self.separator))
        })
    }
}

fn cell(text: &str) -> Cow<'_, str> {
    let text = formula::guard(text);
    if text.contains(['"', ',', ';', '|', '\t', '\r', '\n']) || text.trim() != text {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text
    }
}
