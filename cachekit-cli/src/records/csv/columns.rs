//! From the cells of a header to the names of fields.

use std::collections::HashMap;

use super::formula;
use crate::records::{
    options::Options,
    problem::{Problem, Result, list, quote},
};

/// The form that `Full Name`, ` FULL  NAME ` and `full_name` share. `fullName` is not split, since
/// `FULLNAME` could not be.
pub fn plain(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase()
}

pub struct Column {
    /// As the header has it.
    pub heading: String,
    /// As it is stored. Empty for a column with no name.
    pub name: String,
    pub is_renamed: bool,
}

pub struct Columns(pub Vec<Column>);

impl Columns {
    pub fn new(header: &[String], options: &Options) -> Self {
        let column = |cell: &String| {
            let cell = if options.keep_apostrophes { cell.into() } else { formula::unguard(cell) };
            let heading = cell.trim().to_owned();
            let name = if options.keep_names { heading.clone() } else { plain(&heading) };
            Column { heading, name, is_renamed: false }
        };
        let mut columns = Self(header.iter().map(column).collect());
        for (old, new) in &options.rename {
            if let Some(at) = columns.by_heading(old) {
                new.clone_into(&mut columns.0[at].name);
                columns.0[at].is_renamed = true;
            }
        }
        columns
    }

    /// A column by its stored name, or else by its heading or number.
    pub fn find(&self, field: &str) -> Option<usize> {
        let by_name = self.0.iter().position(|it| !it.name.is_empty() && it.name == field);
        by_name.or_else(|| self.by_heading(field))
    }

    fn by_heading(&self, field: &str) -> Option<usize> {
        let wanted = Some(plain(field)).filter(|it| !it.is_empty())?;
        let headings = || self.0.iter().map(|column| &column.heading);
        let number = field.strip_prefix('#').and_then(|number| number.parse::<usize>().ok());
        (headings().position(|heading| heading == field))
            .or_else(|| headings().position(|heading| plain(heading) == wanted))
            .or_else(|| number?.checked_sub(1).filter(|&at| at < self.0.len()))
    }

    /// How many have a name.
    pub fn named(&self) -> usize {
        self.0.iter().filter(|column| !column.name.is_empty()).count()
    }

    /// [`find`](Self::find), for the argument of `flag`.
    pub fn require(&self, flag: &str, field: &str, line: u64) -> Result<usize> {
        self.find(field).ok_or_else(|| self.lacks(flag, field, line))
    }

    pub fn lacks(&self, flag: &str, field: &str, line: u64) -> Problem {
        let (field, found) = (quote(field), list(self.0.iter().map(|it| &it.heading)));
        Problem::at(line, format_args!("there is no column {field} for {flag}; it has {found}"))
    }

    /// Refuses a `--rename` with no effect, and two columns of one name unless one is `dropped`.
    pub fn check(&self, options: &Options, dropped: &[usize], line: u64) -> Result {
        for (old, new) in &options.rename {
            let at = self.by_heading(old).ok_or_else(|| self.lacks("--rename", old, line))?;
            if self.0[at].name != *new {
                return Err(Problem::at(line, format_args!("{} is renamed twice", quote(old))));
            }
        }
        let mut seen = HashMap::new();
        for (at, Column { name, .. }) in self.0.iter().enumerate() {
            if !name.is_empty()
                && !dropped.contains(&at)
                && let Some(first) = seen.insert(name, at + 1)
            {
                let (name, second) = (quote(name), at + 1);
                return Err(Problem::at(
                    line,
                    format_args!(
                        "columns {first} and {second} are both named {name}. Give --rename '#{second}=NAME' or --drop '#{second}'"
                    ),
                ));
            }
        }
        Ok(())
    }
}
