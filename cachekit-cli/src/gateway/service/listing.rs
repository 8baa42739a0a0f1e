//! Listing keys and namespaces, a page at a time.

use std::collections::{BTreeMap, BTreeSet};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use cachekit::{
    backend::Page,
    inspect::{EntryId, Lookup},
};

use super::{
    gateway::Gateway,
    region::{READ_TOGETHER, Region},
};
use crate::gateway::{
    glob::Glob,
    limits,
    refusal::{Result, invalid},
    shared,
};

/// Of about 1,000 entries each.
const PAGES_OF_NAMESPACES: usize = 100;

impl Region {
    /// Looks at about `count` keys, and gives those that match.
    pub async fn scan(&self, pattern: &Glob, cursor: Option<&str>, count: usize) -> Result<Page> {
        let cursor = cursor.map(open_cursor).transpose()?;
        let count = count.clamp(1, limits::KEYS);
        let Page { mut keys, next } =
            self.typed.keys(&pattern.prefix(), cursor.as_deref(), count).await?;
        limits::apart(keys.len() * pattern.cost(), || keys.retain(|key| pattern.matches(key)));
        Ok(Page { keys, next: next.map(seal_cursor) })
    }
}

impl Gateway {
    /// The namespaces that were created or have an entry, and a cursor if there are more entries to look
    /// at. A name can come again on a later page.
    pub async fn namespaces(
        &self,
        cursor: Option<&str>,
    ) -> Result<(BTreeSet<String>, Option<String>)> {
        let mut cursor = cursor.map(open_cursor).transpose()?;
        let mut names = BTreeSet::from([shared::NAMESPACE.to_owned()]);
        if cursor.is_none() {
            names.extend(self.catalog.get().await?.namespaces.keys().cloned());
        }
        let _turn = self.turn().await?;
        for _ in 0..PAGES_OF_NAMESPACES {
            let page = self.inspector.scan(None, cursor.as_deref()).await?;
            let mut unseen: BTreeMap<String, Vec<EntryId>> = BTreeMap::new();
            for id in page.ids.into_iter().filter(|id| !names.contains(&id.namespace)) {
                unseen.entry(id.namespace.clone()).or_default().push(id);
            }
            for (name, ids) in unseen {
                if self.any_is_live(&ids).await? {
                    names.insert(name);
                }
            }
            cursor = page.next;
            if cursor.is_none() {
                break;
            }
        }
        names.remove(shared::NAMESPACE);
        Ok((names, cursor.map(seal_cursor)))
    }

    /// A scan also lists what a clear has orphaned.
    async fn any_is_live(&self, ids: &[EntryId]) -> Result<bool> {
        let (first, rest) = ids.split_at(ids.len().min(1));
        for ids in [first].into_iter().chain(rest.chunks(READ_TOGETHER)) {
            if self.inspector.read(ids).await?.iter().any(|it| matches!(it, Lookup::Live(_))) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A store's cursor can be any text, and this is safe in a URL.
fn seal_cursor(cursor: String) -> String {
    URL_SAFE_NO_PAD.encode(cursor)
}

fn open_cursor(cursor: &str) -> Result<String> {
    let opened = URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|it| String::from_utf8(it).ok());
    opened.ok_or_else(|| invalid("the cursor is not one that a page gave"))
}
