//! JSON objects, as records. Their names and types stay as they are.

use serde_json::Value;

use super::objects::Objects;
use crate::records::{
    node::{Fields, Node},
    options::Options,
    problem::{Problem, Result, list, quote},
    scanner::Scanner,
    source::{Record, Source},
};

pub struct Reader<'a> {
    options: &'a Options,
    objects: Objects,
    count: u64,
    previous_line: u64,
    /// Flags, and the fields that they name but no record has had so far.
    unused: Vec<(&'static str, &'a str)>,
}

impl<'a> Reader<'a> {
    pub fn new(options: &'a Options) -> Self {
        let renamed = options.rename.iter().map(|(old, _)| ("--rename", &**old));
        let unused = renamed.chain(options.drop.iter().map(|field| ("--drop", &**field))).collect();
        Self { options, objects: Objects::default(), count: 0, previous_line: 0, unused }
    }

    fn key_and_value(
        &mut self,
        mut fields: Fields<Node>,
    ) -> std::result::Result<(String, Node), String> {
        let Options { key, rename, drop, value, .. } = self.options;
        self.unused.retain(|(_, field)| fields.position(field).is_none());
        let new_name = |name: &str| rename.iter().find(|it| it.0 == name).map(|it| &it.1);
        for (name, _) in &mut fields.0 {
            if let Some(new) = new_name(name) {
                new.clone_into(name);
            }
        }
        if !rename.is_empty()
            && let Some(name) = fields.repeated_name()
        {
            return Err(format!("--rename gives two fields the name {}", quote(name)));
        }
        // A flag can give a field's new name or its old one.
        let find =
            |field: &str| fields.position(field).or_else(|| fields.position(new_name(field)?));
        let require = |flag: &str, field: &str| {
            find(field).ok_or_else(|| {
                let found = list(fields.0.iter().map(|it| &it.0));
                format!("there is no field {} for {flag}; it has {found}", quote(field))
            })
        };
        let key = match &fields.0[require("--key", key)?].1 {
            Node::Plain(Value::String(text)) => text.clone(),
            Node::Plain(Value::Number(number)) if !number.is_f64() => number.to_string(),
            other => {
                let found = quote(&serde_json::to_string(other).unwrap_or_default());
                return Err(format!("its key is {found}, but must be a string or an integer"));
            }
        };
        if let Some(value) = value {
            let at = require("--value", value)?;
            return Ok((key, fields.0.swap_remove(at).1));
        }
        self.unused.retain(|&(flag, field)| flag != "--drop" || find(field).is_none());
        let (dropped, mut places): (Vec<_>, _) =
            (drop.iter().filter_map(|it| find(it)).collect(), 0..);
        fields.0.retain(|_| places.next().is_some_and(|at| !dropped.contains(&at)));
        Ok((key, Node::Object(fields)))
    }
}

impl Source for Reader<'_> {
    fn next(&mut self, scanner: &mut Scanner<'_>) -> Result<Option<Record>> {
        let Some((line, text)) = self.objects.next(scanner)? else {
            return match self.unused.first().filter(|_| self.count > 0) {
                Some((flag, field)) => Err(Problem::of_file(format_args!(
                    "no record has the field {} for {flag}",
                    quote(field)
                ))),
                None => Ok(None),
            };
        };
        self.count += 1;
        // A whole array can be on one line.
        let shares_line = std::mem::replace(&mut self.previous_line, line) == line;
        let number = if shares_line { format!("record {}: ", self.count) } else { String::new() };
        // The parser counts only LF as the end of a line.
        let text =
            if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text };
        let fields = match Node::parse(&text) {
            Ok(Node::Object(fields)) => fields,
            Ok(_) => return Err(Problem::at(line, "expected a JSON object")),
            Err(broken) => {
                let start = if broken.line > 1 {
                    format!("in the record that starts on line {line}: ")
                } else {
                    number
                };
                return Err(Problem::at(line + broken.line - 1, start + &broken.cause));
            }
        };
        let (key, value) =
            self.key_and_value(fields).map_err(|it| Problem::at(line, number + &it))?;
        Ok(Some(Record { line, key, value }))
    }
}
