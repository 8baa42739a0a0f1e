//! What a search asks of a value, and which of its fields it wants.

use std::cmp::Ordering;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    gateway::{
        glob::Glob,
        refusal::{Cause, Result, invalid},
    },
    records::quote,
};

const MOST_CONDITIONS: usize = 64;
const DEEPEST: usize = 8;
const LARGEST_OPERAND: usize = 4096;
const FORMS: &str =
    r#"a condition is {"field", "op", "value"}, {"all": […]}, {"any": […]} or {"not": …}"#;

/// `"address.city"`, or a list of names if one has a dot. A number is a place in a list.
#[derive(Default, Deserialize)]
#[serde(try_from = "Value")]
pub struct Field(Vec<String>);

impl TryFrom<Value> for Field {
    type Error = &'static str;

    fn try_from(given: Value) -> std::result::Result<Self, Self::Error> {
        let names: Option<Vec<String>> = match given {
            Value::String(path) => Some(path.split('.').map(str::to_owned).collect()),
            list => serde_json::from_value(list).ok(),
        };
        let names = names.filter(|names| (1..=128).contains(&names.len()));
        names.map(Self).ok_or("a field is a name, names joined by dots, or a list of names")
    }
}

impl Field {
    fn of<'a>(&self, value: &'a Value) -> Option<&'a Value> {
        self.0.iter().try_fold(value, |value, name| match value {
            Value::Array(items) => items.get(name.parse::<usize>().ok()?),
            other => other.get(name),
        })
    }
}

/// An object with those of `fields` that `value` has, nested as they are there.
pub fn project(value: &Value, fields: &[Field]) -> Value {
    let mut projection = Value::Object(Map::new());
    for field in fields {
        let Some(part) = field.of(value) else { continue };
        let place = field.0.iter().try_fold(&mut projection, |place, name| {
            Some(place.as_object_mut()?.entry(name).or_insert_with(|| Map::new().into()))
        });
        place.into_iter().for_each(|place| place.clone_from(part));
    }
    projection
}

pub enum Test {
    /// Whether a comparison's outcome passes. `None` is for values with no order between them.
    Compare(fn(Option<Ordering>) -> bool, Value),
    Like(Glob),
    Contains(Value),
}

pub enum Condition {
    Holds(Field, Test),
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
}

impl Condition {
    pub fn parse(given: Value) -> Result<Self> {
        Self::parse_within(given, DEEPEST, &mut { MOST_CONDITIONS })
    }

    fn parse_within(given: Value, levels: usize, conditions: &mut usize) -> Result<Self> {
        let (Some(levels), Some(left)) = (levels.checked_sub(1), conditions.checked_sub(1)) else {
            let message =
                format!("a search has {MOST_CONDITIONS} conditions at most, {DEEPEST} deep");
            return Err(Cause::TooLarge.because(message));
        };
        *conditions = left;
        let mut inner = |given| Self::parse_within(given, levels, conditions);
        let Value::Object(mut form) = given else { return Err(invalid(FORMS)) };
        let first =
            ["all", "any", "not", "op"].into_iter().find_map(|it| Some((it, form.remove(it)?)));
        let condition = match first {
            Some(("all", Value::Array(all))) => {
                Self::All(all.into_iter().map(inner).collect::<Result<_>>()?)
            }
            Some(("any", Value::Array(any))) => {
                Self::Any(any.into_iter().map(inner).collect::<Result<_>>()?)
            }
            Some(("not", other)) => Self::Not(Box::new(inner(other)?)),
            Some(("op", Value::String(operator))) => {
                let field =
                    form.remove("field").map(Field::try_from).transpose().map_err(invalid)?;
                let operand = form.remove("value").ok_or_else(|| invalid(FORMS))?;
                Self::Holds(field.unwrap_or_default(), Test::parse(&operator, operand)?)
            }
            _ => return Err(invalid(FORMS)),
        };
        if form.is_empty() { Ok(condition) } else { Err(invalid(FORMS)) }
    }

    /// About the most steps that it takes for each byte of a value.
    pub fn cost(&self) -> usize {
        match self {
            Self::Holds(_, Test::Like(pattern)) => pattern.cost(),
            Self::Holds(..) => 1,
            Self::All(each) | Self::Any(each) => each.iter().map(Self::cost).sum(),
            Self::Not(other) => other.cost(),
        }
    }

    /// No test holds for a field that is missing.
    pub fn holds(&self, value: &Value) -> bool {
        match self {
            Self::Holds(field, test) => field.of(value).is_some_and(|part| test.holds(part)),
            Self::All(each) => each.iter().all(|it| it.holds(value)),
            Self::Any(each) => each.iter().any(|it| it.holds(value)),
            Self::Not(other) => !other.holds(value),
        }
    }
}

impl Test {
    fn parse(operator: &str, operand: Value) -> Result<Self> {
        if operand.to_string().len() > LARGEST_OPERAND {
            return Err(Cause::TooLarge.because("a condition's value has 4 KiB at most"));
        }
        let passes: fn(Option<Ordering>) -> bool = match (operator, &operand) {
            ("like", Value::String(pattern)) => return Glob::like(pattern).map(Self::Like),
            ("like", _) => return Err(invalid("`like` needs a string, with % and _")),
            ("contains", _) => return Ok(Self::Contains(operand)),
            ("=", _) => |order| order == Some(Ordering::Equal),
            ("!=", _) => |order| order != Some(Ordering::Equal),
            ("<", _) => |order| order.is_some_and(Ordering::is_lt),
            ("<=", _) => |order| order.is_some_and(Ordering::is_le),
            (">", _) => |order| order.is_some_and(Ordering::is_gt),
            (">=", _) => |order| order.is_some_and(Ordering::is_ge),
            _ => {
                let known = "=, !=, <, <=, >, >=, like and contains";
                return Err(invalid(format_args!(
                    "there is no op {}, only {known}",
                    quote(operator)
                )));
            }
        };
        Ok(Self::Compare(passes, operand))
    }

    fn holds(&self, part: &Value) -> bool {
        match (self, part) {
            (Self::Compare(passes, operand), _) => passes(compare(part, operand)),
            (Self::Like(pattern), Value::String(text)) => pattern.matches(text),
            (Self::Contains(Value::String(piece)), Value::String(text)) => text.contains(piece),
            (Self::Contains(Value::String(name)), Value::Object(fields)) => {
                fields.contains_key(name)
            }
            (Self::Contains(operand), Value::Array(items)) => {
                items.iter().any(|item| compare(item, operand) == Some(Ordering::Equal))
            }
            _ => false,
        }
    }
}

/// Beside a number, text is read as one: CSV cells and hash fields are stored as text.
fn compare(part: &Value, operand: &Value) -> Option<Ordering> {
    match (part, operand) {
        (Value::String(text), Value::String(other)) => Some(text.cmp(other)),
        (_, Value::Number(number)) => {
            let (integer, float) = match part {
                Value::Number(own) => (own.as_i128(), own.as_f64()),
                Value::String(text) => (text.trim().parse().ok(), text.trim().parse().ok()),
                _ => return None,
            };
            match integer.zip(number.as_i128()) {
                Some((own, other)) => Some(own.cmp(&other)),
                None => float.filter(|it| it.is_finite())?.partial_cmp(&number.as_f64()?),
            }
        }
        _ => (part == operand).then_some(Ordering::Equal),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_operator_on_each_kind_of_field() {
        let value = json!({"id": "007", "big": u64::MAX, "at": {"city": "Oslo"}, "tags": ["a", 2], "a.b": null});
        for (field, op, operand, holds) in [
            (json!("id"), "=", json!("007"), true),
            (json!("id"), "=", json!("7"), false),
            (json!("id"), "<", json!(7.5), true),
            (json!("big"), ">", json!(u64::MAX - 1), true),
            (json!("at.city"), "like", json!("O_l%"), true),
            (json!("at.city"), "contains", json!("sl"), true),
            (json!("at.city"), ">", json!(0), false),
            (json!("at.city"), "!=", json!(0), true),
            (json!("tags"), "contains", json!(2.0), true),
            (json!("tags.0"), ">=", json!("a"), true),
            (json!(["a.b"]), "=", json!(null), true),
            (json!("none"), "!=", json!(1), false),
        ] {
            let given = json!({"field": field, "op": op, "value": operand});
            assert_eq!(Condition::parse(given.clone()).unwrap().holds(&value), holds, "{given}");
        }
    }

    #[test]
    fn a_wrong_or_huge_condition_is_refused() {
        let test = json!({"field": "a", "op": "=", "value": 1});
        let deep = (0..DEEPEST).fold(test.clone(), |inner, _| json!({"not": inner}));
        for (given, cause) in [
            (json!({"field": "a", "op": "~", "value": 1}), Cause::Invalid),
            (json!({"feild": "a", "op": "=", "value": 1}), Cause::Invalid),
            (json!({"all": [], "any": []}), Cause::Invalid),
            (json!({"any": vec![test; MOST_CONDITIONS]}), Cause::TooLarge),
            (deep, Cause::TooLarge),
        ] {
            assert_eq!(Condition::parse(given).err().unwrap().cause, cause);
        }
    }
}
