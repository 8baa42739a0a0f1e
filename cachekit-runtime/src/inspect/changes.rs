//! Listening to what processes tell each other.

use std::{fmt, time::Instant};

use cachekit_backends::{Error, ErrorKind, Subscription};

use super::{
    entry::{PLAIN_TAG, SECRET_TAG},
    id::EntryId,
    inspector::Inspector,
};
use crate::{
    executor::Io,
    interop::OPERATION_STAMP,
    names::unescape,
    remote::{
        link::contain_panic,
        message::{Message, Verb},
    },
};

/// What some process has set or invalidated. A message does not say which of the two.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// One entry.
    Entry(EntryId),
    /// Every entry of a function.
    #[non_exhaustive]
    Function {
        /// Its namespace.
        namespace: String,
        /// As in an [`EntryId`].
        name: String,
    },
    /// Every entry of a namespace.
    Namespace(String),
    /// Every entry with a tag, which is `None` if it is kept secret.
    Tag(Option<String>),
    /// Every entry of the cache.
    All,
}

/// From [`Inspector::watch`]. Dropping it unsubscribes.
pub struct Changes {
    inspector: Inspector,
    io: Io,
    subscription: Box<dyn Subscription>,
}

impl Changes {
    /// Waits for the next change. After an error some may have been missed, and it takes a new
    /// [`watch`](Inspector::watch) to hear more.
    pub async fn next(&mut self) -> Result<Change, Error> {
        loop {
            let bytes =
                self.io.host(contain_panic(async { self.subscription.next().await })).await?;
            if let Some(Message { verb: Verb::Drop, name, .. }) = Message::parse(&bytes)
                && let Some(change) = self.inspector.change(name)
            {
                return Ok(change);
            }
        }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

impl Inspector {
    /// Every set and invalidation by any process, from when this returns. Computed results, expiry and
    /// eviction send no message; a cache's own [events](crate::events) have those.
    pub async fn watch(&self) -> Result<Changes, Error> {
        let link = self.store().remote.as_ref().map(|remote| &remote.link);
        let (link, channel) = link
            .and_then(|link| Some((link, link.backend.channel()?)))
            .ok_or_else(|| Error::config("backend", "it has no change channel"))?;
        let topic = self.store().names.topic();
        let subscribe = contain_panic(async { channel.subscribe(&topic).await });
        let subscription = link.io.until(Instant::now() + self.patience(), subscribe).await;
        let late = || Error::new(ErrorKind::Timeout, "the subscription was not accepted in time");
        Ok(Changes {
            inspector: self.clone(),
            io: link.io,
            subscription: subscription.ok_or_else(late)??,
        })
    }

    fn change(&self, name: &str) -> Option<Change> {
        let names = &self.store().names;
        let under = |start: &str| name.strip_prefix(start);
        let unprefixed = names.without_prefix(name);
        let function = unprefixed.strip_prefix("cachekit:stamp:func:").or(under(OPERATION_STAMP));
        Some(if name == &*names.all {
            Change::All
        } else if name == &*names.plain_tags || unprefixed.starts_with(SECRET_TAG) {
            Change::Tag(None)
        } else if let Some(tag) = unprefixed.strip_prefix(PLAIN_TAG) {
            Change::Tag(unescape(tag))
        } else if let Some(namespace) = under(&names.namespace("")) {
            Change::Namespace(unescape(namespace)?)
        } else if let Some((namespace, function)) = function.and_then(|it| it.split_once(':')) {
            match (unescape(namespace)?, function) {
                (namespace, "") => Change::Namespace(namespace),
                (namespace, name) => Change::Function { namespace, name: name.to_owned() },
            }
        } else {
            Change::Entry(self.identify(name)?)
        })
    }
}
