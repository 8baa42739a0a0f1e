//! Listing a namespace's keys, and loading them all.

use cachekit_backends::{Error, Page};

use super::{space::Space, writing::PIPELINED};
use crate::{
    join::try_join_all,
    limits,
    names::{unescape, with_escaped},
    remote::{link::Care, tier::Remote, tiers::scanner_of},
    stats::meter::Operation,
};

const LARGEST_PAGE: usize = 10_000;

impl Space {
    pub(super) async fn keys(
        &self,
        prefix: &str,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        limits::check_name("prefix", prefix)?;
        if !(1..=LARGEST_PAGE).contains(&limit) {
            return Err(limits::exceeded(format!("a page holds from 1 to {LARGEST_PAGE} keys")));
        }
        match (self.source(), self.function.remote()) {
            (Some(source), _) => {
                if cursor.is_none() {
                    source.flush().await?;
                }
                let start = self.record("");
                let Page { keys, next } = source.scan(&self.record(prefix), cursor, limit).await?;
                Ok(Page {
                    keys: keys
                        .iter()
                        .filter_map(|name| name.strip_prefix(&*start))
                        .map(str::to_owned)
                        .collect(),
                    next,
                })
            }
            (None, Some(remote)) => self.keys_in_l2(remote, prefix, cursor, limit).await,
            (None, None) => Ok(self.keys_in_l1(prefix, cursor, limit)),
        }
    }

    fn key_of(&self, name: &str) -> Option<String> {
        unescape(name.strip_prefix(&self.function.key_start)?)
    }

    fn name_prefix(&self, prefix: &str) -> String {
        with_escaped(&self.function.key_start, prefix)
    }

    /// L1 has no order, so each page looks at all of its keys. The cursor is the last key given.
    fn keys_in_l1(&self, prefix: &str, cursor: Option<&str>, limit: usize) -> Page {
        let names = self.store().l1.names(&self.name_prefix(prefix), self.function.now());
        let later = |key: &String| cursor.is_none_or(|cursor| key.as_str() > cursor);
        let mut keys: Vec<String> =
            names.iter().filter_map(|name| self.key_of(name)).filter(later).collect();
        let more = keys.len() > limit;
        if more {
            keys.select_nth_unstable(limit);
            keys.truncate(limit);
        }
        keys.sort_unstable();
        Page { next: keys.last().filter(|_| more).cloned(), keys }
    }

    /// What a clear has orphaned is still in L2, so each entry's stamps are checked.
    async fn keys_in_l2(
        &self,
        remote: &Remote,
        prefix: &str,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        let scan = async {
            scanner_of(&*remote.link.backend)?.scan(&self.name_prefix(prefix), cursor, limit).await
        };
        let Page { keys: names, next } =
            remote.link.run(Care::PATIENT.to(Operation::Scan), scan).await?;
        let mut keys = Vec::new();
        for names in names.chunks(PIPELINED) {
            let listed = names
                .iter()
                .filter_map(|name| self.key_of(name))
                .filter_map(|key| Some((self.request(&key).ok()?, key)));
            let live = listed.map(|(request, key)| async move {
                Ok::<_, Error>(request.is_in_l2(remote).await?.then_some(key))
            });
            keys.extend(try_join_all(live).await?.into_iter().flatten());
        }
        Ok(Page { keys, next })
    }

    /// Reads keys into the tiers above until there are no more, or this process's memory is spent.
    pub(crate) async fn warm_up(&self) -> Result<usize, Error> {
        let (mut cursor, mut loaded, mut room) = (None, 0, self.store().settings.memory);
        // A shared tier in front of the source of truth has room of its own.
        let unbounded = self.source().is_some() && self.function.remote().is_some();
        loop {
            let page = self.keys("", cursor.as_deref(), PIPELINED).await?;
            let items = try_join_all(page.keys.iter().map(|key| self.get_item(key))).await?;
            for (key, item) in page.keys.iter().zip(items).filter_map(|(key, it)| Some((key, it?)))
            {
                loaded += 1;
                let length = self.function.key_start.len() + key.len() + item.len();
                room = room.saturating_sub(crate::local::l1::weight(length));
            }
            let fits = room > 0
                && self.store().settings.retention.max_entries.is_none_or(|most| loaded < most);
            cursor = page.next.filter(|_| unbounded || fits);
            if cursor.is_none() {
                return Ok(loaded);
            }
        }
    }
}
