//! One value of the file, and its place. No error here quotes a value: any may be a secret.

use std::{fmt::Display, time::Duration};

use cachekit_backends::Error;
use toml::de::DeValue;

use super::{
    document::Document,
    variables::{self, Expanded},
};
use crate::units::{IntoDuration, IntoSize};

/// A key of a table, and what its value does to a `T`.
pub(super) type Setter<T> = (&'static str, fn(T, &Node<'_>) -> Result<T, Error>);

#[derive(Clone)]
pub(super) struct Node<'a> {
    pub(super) document: &'a Document,
    /// In full, as in `caches.users.tiers[1].url`.
    key: String,
    offset: usize,
    value: &'a DeValue<'a>,
}

impl<'a> Node<'a> {
    pub(super) fn root(document: &'a Document, value: &'a DeValue<'a>) -> Self {
        Self { document, key: String::new(), offset: 0, value }
    }

    pub(super) fn place(&self) -> String {
        format!("{}: {}", self.document.place(self.offset), self.key)
    }

    pub(super) fn error(&self, problem: impl Display) -> Error {
        Error::config(&self.place(), problem)
    }

    /// `cause`, at this place.
    pub(super) fn blame(&self, cause: &Error) -> Error {
        cause.clone().context(self.place())
    }

    /// `cause`, at this place unless it has one.
    pub(super) fn claim(&self, cause: Error) -> Error {
        if self.document.is_named_by(&cause) { cause } else { self.blame(&cause) }
    }

    fn expected(&self, what: &str) -> Error {
        let found = self.value.type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.error(format!("expected {what}, found {article} {found}"))
    }

    /// A table's keys and values, in the order of the file.
    pub(super) fn entries(&self) -> Result<Vec<(&'a str, Self)>, Error> {
        let table = self.value.as_table().ok_or_else(|| self.expected("a table"))?;
        let dot = if self.key.is_empty() { "" } else { "." };
        let entries = table.iter().map(|(name, value)| {
            let (offset, name) = (name.span().start, &**name.get_ref());
            // Escaped, so that an invisible character shows.
            let key = format!("{}{dot}{}", self.key, name.escape_debug());
            (name, Self { document: self.document, key, offset, value: value.get_ref() })
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|(_, node)| node.offset);
        Ok(entries)
    }

    pub(super) fn get(&self, key: &str) -> Option<Self> {
        self.entries().ok()?.into_iter().find_map(|(name, node)| (name == key).then_some(node))
    }

    pub(super) fn require(&self, key: &str) -> Result<Self, Error> {
        self.entries()?;
        self.get(key).ok_or_else(|| self.error(format!("it needs the key `{key}`")))
    }

    /// Refuses a table with a key that is in neither `setters` nor `others`.
    pub(super) fn check_keys<T>(
        &self,
        setters: &[Setter<T>],
        others: &[&str],
    ) -> Result<(), Error> {
        let known: Vec<&str> =
            others.iter().copied().chain(setters.iter().map(|it| it.0)).collect();
        match self.entries()?.iter().find(|(name, _)| !known.contains(name)) {
            Some((_, node)) => Err(node.error(format!("unknown key; expected {}", one_of(&known)))),
            None => Ok(()),
        }
    }

    /// Runs the setter of each key of a table. The caller reads the `others`.
    pub(super) fn apply<T>(
        &self,
        target: T,
        setters: &[Setter<T>],
        others: &[&str],
    ) -> Result<T, Error> {
        self.check_keys(setters, others)?;
        self.entries()?.iter().try_fold(target, |target, (name, node)| {
            match setters.iter().find(|(key, _)| key == name) {
                Some((_, set)) => set(target, node),
                None => Ok(target),
            }
        })
    }

    pub(super) fn items(&self) -> Result<Vec<Self>, Error> {
        let array = self.value.as_array().ok_or_else(|| self.expected("an array"))?;
        let items = array.iter().enumerate().map(|(index, item)| Self {
            document: self.document,
            key: format!("{}[{index}]", self.key),
            offset: item.span().start,
            value: item.get_ref(),
        });
        Ok(items.collect())
    }

    fn expanded(&self, what: &str) -> Result<Expanded, Error> {
        let written = self.value.as_str().ok_or_else(|| self.expected(what))?;
        variables::expand(written).map_err(|problem| self.error(problem))
    }

    /// Whether this, or anything in it, takes text from the environment.
    pub(super) fn has_variables(&self) -> bool {
        match self.value {
            DeValue::Table(_) => self.entries().iter().flatten().any(|it| it.1.has_variables()),
            DeValue::Array(_) => self.items().iter().flatten().any(Self::has_variables),
            _ => self.expanded("").is_ok_and(|it| it.has_variables),
        }
    }

    pub(super) fn text(&self) -> Result<String, Error> {
        self.expanded("a string").map(|it| it.text)
    }

    pub(super) fn texts(&self) -> Result<Vec<String>, Error> {
        self.items()?.iter().map(Self::text).collect()
    }

    pub(super) fn path(&self) -> Result<std::path::PathBuf, Error> {
        let path = Some(self.text()?).filter(|path| !path.is_empty());
        Ok(self.document.folder.join(path.ok_or_else(|| self.error("the path is empty"))?))
    }

    /// A variable can only be written in a string, so there a string stands in for another type.
    fn parse_variable<T: std::str::FromStr>(&self, what: &str) -> Result<T, Error> {
        let Expanded { text, has_variables: true } = self.expanded(what)? else {
            return Err(self.expected(what));
        };
        text.trim().parse().map_err(|_| self.error(format!("the variable does not hold {what}")))
    }

    pub(super) fn flag(&self) -> Result<bool, Error> {
        self.value.as_bool().map_or_else(|| self.parse_variable("true or false"), Ok)
    }

    pub(super) fn count<T: TryFrom<u64>>(&self) -> Result<T, Error> {
        let number = match self.value.as_integer() {
            Some(number) => u64::from_str_radix(number.as_str(), number.radix()).ok(),
            None => Some(self.parse_variable("a whole number")?),
        };
        number
            .and_then(|number| number.try_into().ok())
            .ok_or_else(|| self.error("the number is negative or too large"))
    }

    pub(super) fn share(&self) -> Result<f64, Error> {
        match self.value.as_float().and_then(|number| number.as_str().parse().ok()) {
            Some(number) => Ok(number),
            None => self.parse_variable("a fraction such as 0.8"),
        }
    }

    pub(super) fn duration(&self) -> Result<Duration, Error> {
        if self.value.is_integer() {
            return self.count().map(Duration::from_secs);
        }
        let what = r#"a duration such as "250ms", "5m", "1h30m" or "forever""#;
        self.expanded(what)?
            .text
            .into_duration()
            .map_err(|_| self.error(format!("expected {what}")))
    }

    pub(super) fn size(&self) -> Result<u64, Error> {
        if self.value.is_integer() {
            return self.count();
        }
        let what = r#"a size such as "64MiB" or "1GB""#;
        self.expanded(what)?.text.into_size().map_err(|_| self.error(format!("expected {what}")))
    }

    pub(super) fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T, Error> {
        let names = one_of(&choices.iter().map(|it| it.0).collect::<Vec<_>>());
        let text = self.expanded(&names)?.text;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        chosen.map(|it| it.1.clone()).ok_or_else(|| self.error(format!("expected {names}")))
    }
}

fn one_of(names: &[&str]) -> String {
    let start = if names.len() > 1 { "one of " } else { "" };
    format!("{start}`{}`", names.join("`, `"))
}
