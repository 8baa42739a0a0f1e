//! The storage traits, as jobs for the engine's threads.

use std::{slice, sync::Arc, time::Duration};

use tokio::sync::oneshot;

use super::{
    Engine, Outcome,
    format::{Moment, Row},
    writer::{
        self,
        Durability::{Lazy, Synced},
    },
};
use crate::{
    Acquired, Backend, Channel, Ended, Leases, Page, Reply, Scan, Stamped, Stored, Subscription,
    Token, Watcher, Write,
};

const LARGEST_PAGE: usize = 10_000;

/// Copies keys for another thread, and weighs them.
fn owned(keys: &[&str]) -> (Vec<String>, usize) {
    (keys.iter().map(|&key| key.to_owned()).collect(), keys.iter().map(|key| key.len()).sum())
}

/// The TTL starts now, not when the write leaves the queue.
fn new_row(bytes: &[u8], ttl: Option<Duration>) -> Row {
    Row { expires: ttl.map(|ttl| Moment::now().plus(ttl)), bytes: bytes.to_vec() }
}

impl Backend for Engine {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        Box::pin(async move { Ok(self.get_many(slice::from_ref(&key)).await?.pop().flatten()) })
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        Box::pin(async move { self.set_many(&[Write { key, bytes, ttl }]).await })
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move { Ok(self.delete_many(slice::from_ref(&key)).await? > 0) })
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        Box::pin(async move {
            let key = key.to_owned();
            let expiry = self.read(key.len(), move |entries| entries.expiry(&key)).await?;
            Ok(expiry.is_some_and(|expiry| Moment::now().is_before(expiry)))
        })
    }

    fn get_many<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, Vec<Option<Stored>>> {
        Box::pin(async move {
            let (keys, weight) = owned(keys);
            let rows = self.read(weight, move |entries| {
                keys.iter().map(|key| entries.row(key)).collect::<Outcome<Vec<_>>>()
            });
            Ok(rows.await?.into_iter().map(|row| row?.if_live()).collect())
        })
    }

    fn set_many<'a>(&'a self, writes: &'a [Write<'a>]) -> Reply<'a, ()> {
        Box::pin(async move {
            let weight = writes.iter().map(|write| write.key.len() + write.bytes.len()).sum();
            let rows: Vec<_> =
                writes.iter().map(|it| (it.key.to_owned(), new_row(it.bytes, it.ttl))).collect();
            self.write(Synced, weight, move |edit| {
                rows.iter().try_for_each(|(key, row)| edit.set(key, row))
            })
            .await
        })
    }

    fn delete_many<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, usize> {
        let (keys, weight) = owned(keys);
        Box::pin(self.write(Synced, weight, move |edit| {
            keys.iter().map(|key| edit.delete(key).map(usize::from)).sum()
        }))
    }

    fn get_stamped<'a>(&'a self, key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped> {
        Box::pin(async move {
            let mut values = self.get_many(&[stamps, &[key]].concat()).await?;
            let stored = values.pop().flatten();
            let stamps = values.into_iter().map(|stamp| Token::parse(&stamp?.bytes)).collect();
            Ok(Stamped { stored, stamps })
        })
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        let (names, weight) = owned(stamps);
        Box::pin(self.write(Lazy, weight, move |edit| {
            names.iter().map(|name| edit.keep_stamp(name, life)).collect()
        }))
    }

    fn leases(&self) -> Option<&dyn Leases> {
        Some(self)
    }

    fn channel(&self) -> Option<&dyn Channel> {
        Some(self)
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        Some(self)
    }

    fn is_exclusive(&self) -> bool {
        self.exclusive
    }

    fn watch_writes(&self, watcher: Watcher) -> Reply<'_, ()> {
        Box::pin(async move {
            {
                let mut watchers = self.watchers.write();
                watchers.retain(Watcher::is_alive);
                watchers.push(watcher);
            }
            // Any write that the watcher missed is ahead of this one.
            self.write(Lazy, 0, |_| Ok(())).await
        })
    }
}

impl Leases for Engine {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        Box::pin(async move {
            let key = key.to_owned();
            let tried = self.write(Lazy, key.len(), move |edit| {
                Ok((edit.acquire(&key, token, length)?, edit.tables.row(&key)?))
            });
            let (busy_until, row) = tried.await?;
            let busy_for = busy_until.map(|expires| Moment::now().until(expires));
            Ok(Acquired { busy_for, stored: row.and_then(Row::if_live) })
        })
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        let key = key.to_owned();
        Box::pin(self.write(Lazy, key.len(), move |edit| edit.renew(&key, token, length)))
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        let (weight, key, row) = (key.len() + bytes.len(), key.to_owned(), new_row(bytes, ttl));
        Box::pin(self.write(Synced, weight, move |edit| edit.end_lease(&key, token, Some(&row))))
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        let key = key.to_owned();
        Box::pin(self.write(Lazy, key.len(), move |edit| edit.end_lease(&key, token, None)))
    }
}

impl Channel for Engine {
    /// A message queues with the writes, so it never arrives before a change that it follows.
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        Box::pin(async move {
            let weight = topic.len() + message.len();
            let logged = Arc::new((topic.to_owned(), message.to_vec()));
            let (sent, feed) = (Arc::clone(&logged), Arc::clone(&self.feed));
            let (reply, answer) = oneshot::channel();
            let change = writer::change(
                Lazy,
                move |edit| edit.tables.log(&logged.0, &logged.1, edit.now),
                move |outcome| {
                    let _ = reply.send(outcome.map(|()| feed.published(&sent.0, &sent.1)));
                },
            );
            self.answer(self.writer.queue().push(change, weight), answer).await
        })
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let (subscriber, answer) = oneshot::channel();
            self.answer(self.feed.subscribe(topic, subscriber), answer).await
        })
    }
}

impl Scan for Engine {
    /// The cursor is the first key of the next page.
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page> {
        let first = cursor.unwrap_or(prefix).max(prefix).to_owned();
        let prefix = prefix.to_owned();
        Box::pin(self.read(first.len() + prefix.len(), move |entries| {
            let (mut page, now) = (Page::default(), Moment::now());
            // Expired rows count too, which bounds the work of one page.
            let mut left = limit.clamp(1, LARGEST_PAGE);
            entries.walk(&first, &mut |key, expiry| {
                if !key.starts_with(&prefix) {
                    return false;
                }
                if left == 0 {
                    page.next = Some(key.to_owned());
                    return false;
                }
                left -= 1;
                page.keys.extend(now.is_before(expiry).then(|| key.to_owned()));
                true
            })?;
            Ok(page)
        }))
    }
}

/// Implements `Backend` and `Debug` for a type with the field `engine`.
macro_rules! forward_to_engine {
    ($store:ident, $product:literal) => {
        const _: () = {
            use std::{fmt, time::Duration};

            use $crate::{
                Backend, Channel, Leases, Reply, Scan, Server, Stamped, Stored, Token, Watcher, Write,
            };

            impl Backend for $store {
                forward_to_engine! {
                    get<'a>(key: &'a str) -> Reply<'a, Option<Stored>>;
                    set<'a>(key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()>;
                    delete<'a>(key: &'a str) -> Reply<'a, bool>;
                    exists<'a>(key: &'a str) -> Reply<'a, bool>;
                    get_many<'a>(keys: &'a [&'a str]) -> Reply<'a, Vec<Option<Stored>>>;
                    set_many<'a>(writes: &'a [Write<'a>]) -> Reply<'a, ()>;
                    delete_many<'a>(keys: &'a [&'a str]) -> Reply<'a, usize>;
                    get_stamped<'a>(key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped>;
                    keep_stamps<'a>(stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>>;
                    leases() -> Option<&dyn Leases>;
                    channel() -> Option<&dyn Channel>;
                    scanner() -> Option<&dyn Scan>;
                    is_exclusive() -> bool;
                    watch_writes(watcher: Watcher) -> Reply<'_, ()>;
                }

                fn servers(&self) -> Reply<'_, Vec<Server>> {
                    let file = Server::new($product, self.engine.path.display().to_string());
                    Box::pin(async move { Ok(vec![Server { is_local: true, ..file }]) })
                }
            }

            impl fmt::Debug for $store {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    let path = &self.engine.path;
                    f.debug_struct(stringify!($store)).field("path", path).finish_non_exhaustive()
                }
            }
        };
    };
    ($($method:ident $(<$life:lifetime>)? ($($name:ident: $type:ty),*) -> $reply:ty;)*) => {$(
        fn $method $(<$life>)? (&$($life)? self, $($name: $type),*) -> $reply {
            self.engine.$method($($name),*)
        }
    )*};
}
pub(crate) use forward_to_engine;
