//! Searching a namespace by key and by value. There is no index: each page reads a bounded share.

use std::time::{Duration, Instant};

use cachekit::inspect::Content;
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::Value;

use super::{
    gateway::Gateway,
    region::{READ_TOGETHER, Region},
};
use crate::{
    gateway::{
        document::{
            self, Json,
            condition::{Condition, Field, project},
        },
        glob::Glob,
        limits::{self, apart},
        refusal::{Cause, Result, invalid},
    },
    records::quote,
};

const DEFAULT_LIMIT: usize = 100;
const MOST_RESULTS: usize = 1000;
const MOST_FIELDS: usize = 64;
const LONGEST_QUERY: usize = 64 << 10;
/// A page ends after [`limits::KEYS`] keys, this much time, or results of this size.
const PAGE_TIME: Duration = Duration::from_secs(1);
const PAGE_BYTES: usize = 8 << 20;
/// For one value: its bytes times the condition's cost.
const MOST_STEPS: usize = 200_000_000;
const STEP_KEYS: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Given {
    pattern: Option<String>,
    #[serde(rename = "where")]
    condition: Option<Value>,
    select: Option<Vec<Field>>,
    limit: Option<usize>,
    cursor: Option<String>,
}

pub struct Search {
    pattern: Glob,
    condition: Option<Condition>,
    select: Option<Vec<Field>>,
    limit: usize,
    cursor: Option<String>,
}

#[derive(Default)]
pub struct Found {
    /// Each key with its JSON.
    pub items: Vec<(String, String)>,
    pub cursor: Option<String>,
}

/// What one part of a page has found, and how many keys it got through.
struct Sifted {
    items: Vec<(String, String)>,
    keys: usize,
}

impl Search {
    pub fn parse(json: &[u8]) -> Result<Self> {
        if json.len() > LONGEST_QUERY {
            return Err(Cause::TooLarge.because("a search has 64 KiB at most"));
        }
        let Given { pattern, condition, select, limit, cursor } = document::parse_as(json)?;
        let limit = limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MOST_RESULTS).contains(&limit)
            || select.as_ref().is_some_and(|it| it.len() > MOST_FIELDS)
        {
            return Err(invalid(format_args!(
                "`limit` is from 1 to {MOST_RESULTS}, and `select` has {MOST_FIELDS} fields at most"
            )));
        }
        let pattern = Glob::of_keys(pattern.as_deref().unwrap_or("*"))?;
        Ok(Self {
            pattern,
            condition: condition.map(Condition::parse).transpose()?,
            select,
            limit,
            cursor,
        })
    }

    /// The JSON to give for a value that matches.
    fn judge(&self, key: &str, content: &Content) -> Result<Option<String>> {
        let steps = content
            .bytes()
            .len()
            .saturating_mul(self.condition.as_ref().map_or(1, Condition::cost));
        if steps > MOST_STEPS {
            let message =
                format!("the value of {} is too large for so costly a condition", quote(key));
            return Err(Cause::TooLarge.because(message));
        }
        apart(steps, || {
            let whole = document::decode(content)?;
            let value = Json(&whole).to_value();
            Ok(self.condition.as_ref().is_none_or(|it| it.holds(&value)).then(|| {
                match &self.select {
                    Some(fields) => project(&value, fields).to_string(),
                    None => document::to_json(&whole),
                }
            }))
        })
    }

    /// Goes through `keys` until it has no `room` for another result, or its time is up. It gets through
    /// one key at least.
    async fn sift(
        &self,
        region: &Region,
        keys: &[String],
        room: usize,
        end: Option<Instant>,
    ) -> Result<Sifted> {
        let (mut sifted, mut bytes) = (Sifted { items: Vec::new(), keys: 0 }, 0);
        for keys in keys.chunks(READ_TOGETHER) {
            let contents =
                try_join_all(keys.iter().map(|key| region.keys.get_original(key))).await?;
            for (key, content) in keys.iter().zip(contents) {
                let is_spent =
                    |end| sifted.items.len() >= room || bytes > PAGE_BYTES || Instant::now() > end;
                if sifted.keys > 0 && end.is_some_and(is_spent) {
                    return Ok(sifted);
                }
                if let Some(json) = content.map_or(Ok(None), |it| self.judge(key, &it))? {
                    bytes += json.len();
                    limits::check_reply(bytes)?;
                    sifted.items.push((key.clone(), json));
                }
                sifted.keys += 1;
            }
            tokio::task::yield_now().await;
        }
        Ok(sifted)
    }
}

impl Gateway {
    pub async fn search(&self, region: &Region, search: Search) -> Result<Found> {
        let (_turn, end) = (self.turn().await?, Instant::now() + PAGE_TIME);
        let mut found = Found { items: Vec::new(), cursor: search.cursor.clone() };
        let all = search.pattern.widened();
        for _ in 0..limits::KEYS / STEP_KEYS {
            let (cursor, room) = (found.cursor.as_deref(), search.limit - found.items.len());
            let page = region.scan(&all, cursor, STEP_KEYS).await?;
            let wanted = |keys: &[String]| -> Vec<String> {
                keys.iter().filter(|key| search.pattern.matches(key)).cloned().collect()
            };
            let keys = wanted(&page.keys);
            let sifted = search.sift(region, &keys, room, Some(end)).await?;
            if let Some(first_left) = keys.get(sifted.keys) {
                // A cursor cannot point into a page, so the store is asked for one that ends there.
                let count = page.keys.iter().position(|key| key == first_left).unwrap_or(1);
                let shorter = region.scan(&all, cursor, count).await?;
                let keys_again = wanted(&shorter.keys);
                let is_same = keys_again == keys[..sifted.keys];
                let sifted = if is_same {
                    sifted
                } else {
                    search.sift(region, &keys_again, room, None).await?
                };
                found.items.extend(sifted.items);
                found.cursor = shorter.next;
                break;
            }
            found.items.extend(sifted.items);
            found.cursor = page.next;
            let bytes: usize = found.items.iter().map(|(_, json)| json.len()).sum();
            let has_room = found.items.len() < search.limit && bytes < PAGE_BYTES;
            if found.cursor.is_none() || !has_room || Instant::now() > end {
                break;
            }
        }
        Ok(found)
    }
}
