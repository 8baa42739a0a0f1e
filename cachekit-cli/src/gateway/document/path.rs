//! Reading and changing a part of a document by JSONPath (RFC 9535).
//!
//! A query cannot be interrupted, so the forms whose cost can explode are refused before it runs.

use rmpv::Value as Document;
use serde_json_path::{JsonPath, PathElement};

use super::{
    json::{Json, field_name, to_json},
    size::{memory, work},
};
use crate::{
    gateway::{
        limits,
        refusal::{Cause, Result, invalid},
    },
    records::quote,
};

const LONGEST: usize = 512;
const DEEPEST_BRACKETS: usize = 4;
/// For a path that can match many parts: the sum of the depths of a document's parts.
const MOST_WORK: usize = 2_000_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Name(String),
    Index(usize),
}

pub struct Path {
    text: String,
    query: JsonPath,
    /// Whether it matches one part at most.
    is_singular: bool,
    /// Where its last segment starts.
    last_segment: usize,
}

impl Path {
    /// The `$` at its start can be left out.
    pub fn parse(given: &str) -> Result<Self> {
        if given.len() > LONGEST {
            return Err(Cause::TooLarge.because(format_args!("a path has {LONGEST} bytes at most")));
        }
        let text = match given.trim() {
            "" | "." => "$".to_owned(),
            text if text.starts_with('$') => text.to_owned(),
            text if text.starts_with(['.', '[']) => format!("${text}"),
            text => format!("$.{text}"),
        };
        let (syntax, mut depth, mut last_segment) = (without_strings(&text), 0, 0);
        for (at, character) in syntax.char_indices() {
            last_segment =
                if depth == 0 && matches!(character, '.' | '[') { at } else { last_segment };
            depth += usize::from(matches!(character, '[' | '('));
            depth = depth.saturating_sub(usize::from(matches!(character, ']' | ')')));
            if depth > DEEPEST_BRACKETS {
                return Err(Cause::TooLarge.because("a path nests its brackets 4 deep at most"));
            }
        }
        let count = |part| syntax.matches(part).count();
        if count(",") > 0 || ["$", "..", "?"].into_iter().any(|part| count(part) > 1) {
            let message = "a path may have one `$`, one `..` and one filter, and no `,`";
            return Err(Cause::TooLarge.because(message));
        }
        let query = JsonPath::parse(&text).map_err(|cause| {
            invalid(format_args!("{} is not a JSONPath: {cause}", quote(given)))
        })?;
        let is_singular = !syntax.contains(['*', '?', ':']) && count("..") == 0;
        Ok(Self { text, query, is_singular, last_segment })
    }

    pub fn is_root(&self) -> bool {
        self.text == "$"
    }

    /// The JSON of the one part, or of a list of all for a path that can match many.
    pub fn read(&self, mut document: Document) -> Result<Option<String>> {
        let (mut parts, mut bytes) = (Vec::new(), 0);
        for place in self.places(&document)? {
            parts.extend(part_at(&mut document, &place).map(|part| to_json(part)));
            bytes += parts.last().map_or(0, String::len);
            limits::check_reply(bytes)?;
        }
        Ok(if self.is_singular { parts.pop() } else { Some(format!("[{}]", parts.join(","))) })
    }

    /// Replaces every match, or else adds a field to an object that is there. Gives how many it set.
    pub fn write(&self, document: &mut Document, value: &Document) -> Result<usize> {
        let mut places = self.places(document)?;
        limits::check_reply(places.len().saturating_mul(memory(value)))?;
        // A part inside another match goes with that.
        places.sort_unstable();
        places.dedup_by(|inner, outer| inner.starts_with(outer));
        for place in &places {
            part_at(document, place).into_iter().for_each(|part| part.clone_from(value));
        }
        if !places.is_empty() || !self.is_singular {
            return Ok(places.len());
        }
        let (parent, last) = self.text.split_at(self.last_segment);
        let parents = Self::parse(parent)?.places(document)?;
        match (parents.first().and_then(|place| part_at(document, place)), name_in(last)) {
            (Some(Document::Map(fields)), Some(name)) => fields.push((name.into(), value.clone())),
            _ => return Ok(0),
        }
        Ok(1)
    }

    /// Removes every match below the root, and gives their number.
    pub fn remove(&self, document: &mut Document) -> Result<usize> {
        let mut places = self.places(document)?;
        places.sort_unstable();
        // From the last, so that no index moves before its turn.
        for (last, parent) in places.iter().rev().filter_map(|place| place.split_last()) {
            match (part_at(document, parent), last) {
                (Some(Document::Array(items)), &Step::Index(at)) if at < items.len() => {
                    _ = items.remove(at)
                }
                (Some(Document::Map(fields)), Step::Name(name)) => {
                    fields.retain(|(key, _)| field_name(key) != *name);
                }
                _ => {}
            }
        }
        Ok(places.len())
    }

    fn places(&self, document: &Document) -> Result<Vec<Vec<Step>>> {
        if self.is_root() {
            return Ok(vec![Vec::new()]);
        }
        if !self.is_singular && work(document, 1) > MOST_WORK {
            let message = "the document is too large for a path that can match many parts";
            return Err(Cause::TooLarge.because(message));
        }
        let json = Json(document).to_value();
        let found = self.query.query_located(&json);
        if found.len() > limits::KEYS {
            let message = format!("the path matches more than {} parts", limits::KEYS);
            return Err(Cause::TooLarge.because(message));
        }
        let step = |element: &PathElement<'_>| match *element {
            PathElement::Name(name) => Step::Name(name.to_owned()),
            PathElement::Index(at) => Step::Index(at),
        };
        Ok(found.locations().map(|place| place.iter().map(step).collect()).collect())
    }
}

/// `path` with each byte inside quotes replaced by a letter.
fn without_strings(path: &str) -> String {
    let (mut quote, mut is_escaped) = (None, false);
    let mask = |byte: u8| {
        let was_quoted = quote.is_some();
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = was_quoted,
            b'\'' | b'"' if quote.is_none_or(|it| it == byte) => quote = quote.xor(Some(byte)),
            _ => {}
        }
        if was_quoted || !byte.is_ascii() { 'x' } else { char::from(byte) }
    };
    path.bytes().map(mask).collect()
}

/// The field that a segment such as `.a` or `['a']` names.
fn name_in(segment: &str) -> Option<String> {
    if let Some(name) = segment.strip_prefix('.') {
        return Some(name.to_owned());
    }
    let quoted = segment.strip_prefix('[')?.strip_suffix(']')?.trim();
    let Some(inner) = quoted.strip_prefix('\'').and_then(|it| it.strip_suffix('\'')) else {
        return serde_json::from_str(quoted).ok();
    };
    serde_json::from_str(&format!("\"{}\"", inner.replace("\\'", "'").replace('"', "\\\""))).ok()
}

fn part_at<'a>(document: &'a mut Document, place: &[Step]) -> Option<&'a mut Document> {
    place.iter().try_fold(document, |part, step| match (part, step) {
        (Document::Array(items), Step::Index(at)) => items.get_mut(*at),
        (Document::Map(fields), Step::Name(name)) => {
            fields.iter_mut().find(|(key, _)| field_name(key) == *name).map(|(_, value)| value)
        }
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::{
        super::json::{from_node, parse},
        *,
    };

    const ORDER: &str = r#"{"z":1,"lines":[{"n":1},{"n":2},{"n":3}],"a.b":{"$base64":"AP8="}}"#;

    fn order() -> Document {
        from_node(parse(ORDER.as_bytes()).ok().unwrap())
    }

    #[test]
    fn one_part_is_given_alone_and_many_as_a_list() {
        let read = |path| Path::parse(path).unwrap().read(order()).unwrap();
        assert_eq!(read("$").unwrap(), ORDER);
        assert_eq!(read("lines[-1].n").unwrap(), "3");
        assert_eq!(read("$['a.b']").unwrap(), r#"{"$base64":"AP8="}"#);
        assert_eq!(read("$.lines[?@.n > 1].n").unwrap(), "[2,3]");
        assert_eq!((read("$.none"), read("$..none").unwrap()), (None, "[]".to_owned()));
    }

    #[test]
    fn a_change_keeps_the_rest_and_its_order() {
        let (mut document, path) = (order(), |text| Path::parse(text).unwrap());
        assert_eq!(path("$.lines[?@.n != 2]").remove(&mut document).unwrap(), 2);
        for (text, count) in
            [("$..n", 1), (r"['it\'s, é']", 1), ("lines[0].m", 1), ("x.y", 0), ("lines[5]", 0)]
        {
            assert_eq!(path(text).write(&mut document, &0.into()).unwrap(), count, "{text}");
        }
        let expected = r#"{"z":1,"lines":[{"n":0,"m":0}],"a.b":{"$base64":"AP8="},"it's, é":0}"#;
        assert_eq!(to_json(&document), expected);
    }

    #[test]
    fn costly_forms_are_refused() {
        for path in ["$[0,0][0,0]", "$..a..b", "$[?@[?@]]", "$[?@ == $.a]", "$[?((((@))))]"] {
            assert_eq!(Path::parse(path).err().unwrap().cause, Cause::TooLarge, "{path}");
        }
        assert_eq!(Path::parse("$.[").err().unwrap().cause, Cause::Invalid);
        let wide = Document::Array(vec![Document::Nil; MOST_WORK]);
        assert!(Path::parse("$[*]").unwrap().read(wide).is_err());
    }
}
