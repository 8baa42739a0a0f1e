//! One namespace, and its keys.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use cachekit::{
    ErrorKind, Namespace, Ttl,
    inspect::{Content, Edit, Untyped},
};
use futures_util::future::try_join_all;

use super::catalog::{Catalog, Renames};
use crate::{
    gateway::{
        document::{self, Document},
        limits::{self, apart},
        refusal::{Result, invalid},
        shared::Shared,
    },
    records::{Node, quote},
};

/// How many values are read before their size is checked.
pub(super) const READ_TOGETHER: usize = 32;

#[derive(Clone)]
pub struct Region {
    pub name: Arc<str>,
    pub(super) keys: Untyped,
    pub(super) typed: Namespace,
    pub(super) catalog: Arc<Shared<Catalog>>,
    pub(super) default_ttl: Ttl,
    pub(super) hears_changes: Arc<AtomicBool>,
}

impl Region {
    /// While no invalidation can arrive, this process's copies could be of any age.
    pub(super) async fn content(&self, key: &str) -> Result<Option<Content>> {
        if self.hears_changes.load(Relaxed) {
            return Ok(self.keys.get(key).await?);
        }
        Ok(Box::pin(self.keys.get_original(key)).await?)
    }

    pub async fn get(&self, key: &str) -> Result<Option<Document>> {
        self.content(key).await?.as_ref().map(document::decode).transpose()
    }

    /// Gives `visit` each key's value, in order.
    pub async fn get_many(
        &self,
        keys: &[impl AsRef<str>],
        mut visit: impl FnMut(&str, Option<Document>),
    ) -> Result {
        limits::check_keys(keys.len())?;
        let mut bytes = 0;
        for keys in keys.chunks(READ_TOGETHER) {
            let contents = try_join_all(keys.iter().map(|key| self.content(key.as_ref()))).await?;
            for (key, content) in keys.iter().zip(contents) {
                bytes += content.as_ref().map_or(0, |it| it.bytes().len());
                limits::check_reply(bytes)?;
                visit(key.as_ref(), content.as_ref().map(document::decode).transpose()?);
            }
        }
        Ok(())
    }

    pub async fn exists(&self, key: &str) -> Result<bool> {
        Ok(self.content(key).await?.is_some())
    }

    /// Nothing is written if any key or value is refused.
    pub async fn set(&self, entries: Vec<(String, Document)>, ttl: Option<Ttl>) -> Result {
        limits::check_keys(entries.len())?;
        let encode = |(key, value): (String, Document)| Ok((key, self.encode(&value)?));
        let entries = entries.into_iter().map(encode).collect::<Result<_>>()?;
        Ok(self.keys.set_many(entries, ttl.unwrap_or(self.default_ttl)).await?)
    }

    /// Stores `value` only if whether `key` exists is as `expected`, and says whether it did.
    pub async fn set_if(
        &self,
        expected: bool,
        key: &str,
        value: &Document,
        ttl: Option<Ttl>,
    ) -> Result<bool> {
        let (content, ttl) = (self.encode(value)?, ttl.unwrap_or(self.default_ttl));
        let decide = |current: Option<Content>| match current.is_some() == expected {
            true => (Edit::Set(content.clone(), ttl), true),
            false => (Edit::Keep, false),
        };
        Ok(self.keys.edit(key, decide).await?)
    }

    /// Whether there was a value.
    pub async fn delete(&self, key: &str) -> Result<bool> {
        match self.keys.edit(key, |current| (Edit::Delete, current.is_some())).await {
            // A damaged record cannot be read, and this is the way to be rid of it.
            Err(cause) if cause.kind() == ErrorKind::Corrupt => {
                Ok(self.typed.delete(key).await.map(|()| true)?)
            }
            outcome => Ok(outcome?),
        }
    }

    pub async fn ttl(&self, key: &str) -> Result<Option<Ttl>> {
        Ok(self.typed.ttl(key).await?)
    }

    /// Whether there was a value.
    pub async fn expire(&self, key: &str, ttl: Ttl) -> Result<bool> {
        Ok(self.typed.expire(key, ttl).await?)
    }

    /// Changes a value in place, atomically among all processes. It keeps its lifetime, unless it is
    /// given a `ttl`. `change` says whether it has changed anything, and may run more than once.
    pub async fn update<T>(
        &self,
        key: &str,
        ttl: Option<Ttl>,
        mut change: impl FnMut(&mut Option<Document>) -> Result<(bool, T)>,
    ) -> Result<T> {
        let mut attempt = |current: Option<Content>| {
            let mut value = current.as_ref().map(document::decode).transpose()?;
            let (is_changed, told) = change(&mut value)?;
            let edit = match (value, ttl.or(current.is_none().then_some(self.default_ttl))) {
                _ if !is_changed => Edit::Keep,
                (None, _) => Edit::Delete,
                (Some(value), Some(ttl)) => Edit::Set(self.encode(&value)?, ttl),
                (Some(value), None) => Edit::Replace(self.encode(&value)?),
            };
            Ok((edit, Ok(told)))
        };
        let decide = |current: Option<Content>| {
            let bytes = current.as_ref().map_or(0, |it| it.bytes().len());
            apart(bytes, || attempt(current)).unwrap_or_else(|refusal| (Edit::Keep, Err(refusal)))
        };
        self.keys.edit(key, decide).await?
    }

    fn encode(&self, value: &Document) -> Result<Content> {
        apart(document::memory(value), || document::encode(value, &self.keys))
    }

    pub async fn renames(&self) -> Result<Renames> {
        let catalog = self.catalog.get().await?;
        Ok(catalog.namespaces.get(&*self.name).map(|it| it.renames.clone()).unwrap_or_default())
    }

    /// Whole values that came as JSON, with the namespace's names for their fields.
    pub async fn adopt(&self, entries: Vec<(String, Node)>) -> Result<Vec<(String, Document)>> {
        limits::check_keys(entries.len())?;
        let renames = self.renames().await?;
        let adopt = |(key, mut value): (String, Node)| {
            let renamed = value.rename(&renames);
            renamed
                .map_err(|cause| invalid(format_args!("the value of {}: {cause}", quote(&key))))?;
            Ok((key, document::from_node(value)))
        };
        entries.into_iter().map(adopt).collect()
    }

    /// This creates it too.
    pub async fn set_renames(&self, renames: Renames) -> Result {
        self.catalog.change(|catalog| catalog.set_renames(&self.name, renames.clone())).await
    }

    /// Whether it had not been created before.
    pub async fn create(&self) -> Result<bool> {
        self.catalog.change(|catalog| catalog.add(&self.name)).await
    }

    /// Removes its keys, and its functions' results.
    pub async fn purge(&self) -> Result {
        Ok(self.typed.clear().await?)
    }

    /// Purges it, and forgets that it was created.
    pub async fn remove(&self) -> Result {
        self.purge().await?;
        self.catalog.change(|catalog| Ok(catalog.namespaces.remove(&*self.name))).await.map(drop)
    }
}
