//! A namespace's keys, for a tool that passes values on and knows no type for them.

use std::time::Duration;

use cachekit_backends::Error;
use serde::{Serialize, de::DeserializeOwned};

use super::inspector::Inspector;
use crate::{
    codec::item::{Encoding, Item},
    direct::{space::Space, ttl::Ttl},
    source::records::Timed,
};

/// The value of a key, still encoded.
#[derive(Clone, Debug)]
pub struct Content(Item);

impl Content {
    /// How its bytes are to be read.
    pub fn encoding(&self) -> Encoding {
        self.0.content().map_or(Encoding::Bytes, |(encoding, _)| encoding)
    }

    /// What [`get_bytes`](crate::Namespace::get_bytes) would give.
    pub fn bytes(&self) -> &[u8] {
        self.0.content().map_or(&[], |(_, bytes)| bytes)
    }

    /// # Errors
    ///
    /// [`Encoding`](crate::ErrorKind::Encoding) if it is raw bytes, or not a `T`.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Error> {
        self.0.decode()
    }
}

/// What [`Untyped::edit`] does to a key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Edit {
    /// Nothing is written.
    Keep,
    /// A new value, for the time that the old one has left, or else for the default.
    Replace(Content),
    /// A new value and lifetime.
    Set(Content, Ttl),
    /// The key is removed.
    Delete,
}

/// The keys of a [`Namespace`](crate::Namespace), with its tiers, promises and errors. Clones are cheap.
///
/// ```
/// use cachekit::{Cache, Ttl, backend::MemoryBackend, inspect::{Edit, Inspector}};
///
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let cache = Cache::builder().backend(MemoryBackend::new()).build()?;
/// let tokens = Inspector::new(&cache)?.namespace("tokens")?;
/// tokens.set_many(vec![("a".to_owned(), tokens.raw(b"once")?)], Ttl::Default).await?;
/// let taken = tokens.edit("a", |old| (Edit::Delete, old)).await?;
/// assert_eq!(taken.unwrap().bytes(), b"once");
/// assert!(tokens.get("a").await?.is_none());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Untyped(Space);

impl Inspector {
    /// The keys of the namespace `name`. It does no I/O.
    ///
    /// # Errors
    ///
    /// If the name is past its limit.
    pub fn namespace(&self, name: &str) -> Result<Untyped, Error> {
        self.cache.spaces.open(name).map(Untyped)
    }
}

impl Untyped {
    /// `value` as [`set`](crate::Namespace::set) would store it, or why that would refuse it.
    pub fn encode<T: Serialize + DeserializeOwned>(&self, value: &T) -> Result<Content, Error> {
        self.0.encode::<T, T>(value).map(Content)
    }

    /// `bytes` as [`set_bytes`](crate::Namespace::set_bytes) would store them, or why that would refuse
    /// them.
    pub fn raw(&self, bytes: &[u8]) -> Result<Content, Error> {
        Item::raw(bytes, self.0.store().settings.max_value_size).map(Content)
    }

    /// Fails if `key` is past a limit.
    pub fn check_key(&self, key: &str) -> Result<(), Error> {
        self.0.request(key).map(drop)
    }

    /// The value of `key`, from the first tier that has one.
    pub async fn get(&self, key: &str) -> Result<Option<Content>, Error> {
        Ok(self.0.get_item(key).await?.map(Content))
    }

    /// The value of `key`, past any copy that could be behind: from the source of truth, or else from
    /// L2. It counts as neither hit nor miss.
    pub async fn get_original(&self, key: &str) -> Result<Option<Content>, Error> {
        Ok(self.0.original(key).await?.map(|(item, _)| Content(item)))
    }

    /// As [`set_many`](crate::Namespace::set_many).
    pub async fn set_many(&self, entries: Vec<(String, Content)>, ttl: Ttl) -> Result<(), Error> {
        let ttl = self.0.resolve(ttl);
        self.0.write(entries.into_iter().map(|(key, it)| (key, it.0, ttl)).collect()).await
    }

    /// As [`update`](crate::Namespace::update), but `decide` can also leave or remove the value. Gives
    /// what else its last run returned.
    pub async fn edit<T>(
        &self,
        key: &str,
        mut decide: impl FnMut(Option<Content>) -> (Edit, T),
    ) -> Result<T, Error> {
        let decide = |current: Option<Timed>| {
            let (item, left) = current.unzip();
            let (edit, told) = decide(item.map(Content));
            let write = match edit {
                Edit::Keep => None,
                Edit::Replace(new) => {
                    Some((new.0, left.unwrap_or_else(|| self.0.resolve(Ttl::Default))))
                }
                Edit::Set(new, ttl) => Some((new.0, self.0.resolve(ttl))),
                Edit::Delete => left.map(|_| (Item::absent(), Duration::ZERO)),
            };
            Ok((write, told))
        };
        self.0.modify(key, decide).await
    }
}

impl std::fmt::Debug for Untyped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Untyped").field(&self.0.function.namespace).finish()
    }
}
