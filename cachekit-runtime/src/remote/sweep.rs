//! Clears for interop entries. These record no stamps, so they have to be found and deleted.

use cachekit_backends::{Backend, Error, Page, Stamped, Token};
use futures_util::future::try_join;

use super::{
    backlog::{Kind, Target},
    invalidator::Invalidator,
    link::Care,
    message::Verb,
    sweeper::Sweeper,
    tiers::scanner_of,
};
use crate::{
    interop::{self, COMPUTING, IN_USE, NAMESPACE_IN_USE, OPERATION_STAMP, Traces},
    stats::meter::Operation,
};

const PAGE: usize = 1000;

impl Traces {
    /// Tells any later clear, by any program, that this namespace needs a sweep.
    pub(crate) async fn mark(&self, backend: &dyn Backend) -> Result<(), Error> {
        // A token, so that a marker can be read as a stamp is.
        let token = Token::random().to_string();
        let mark = |name| backend.set(name, token.as_bytes(), None);
        try_join(mark(IN_USE), mark(&self.namespace_in_use)).await.map(drop)
    }

    /// Reads `key`, and in the same round trip sees whether the markers are still there.
    pub(crate) async fn read(&self, backend: &dyn Backend, key: &str) -> Result<Stamped, Error> {
        let answer = backend.get_stamped(key, &[IN_USE, &self.namespace_in_use]).await?;
        if answer.stamps.contains(&None) {
            self.mark(backend).await?;
        }
        Ok(Stamped { stored: answer.stored, stamps: Vec::new() })
    }
}

impl Invalidator {
    /// Deletes the interop entries under a stamp that has just been deleted. Each page has a deadline
    /// of its own, so this must not run inside [`Link::run`](super::link::Link::run).
    pub(super) async fn sweep(&self, target: &Target) -> Result<(), Error> {
        let (Some(sweeper), Kind::Stamp) = (self.sweeper.get(), &target.kind) else {
            return Ok(());
        };
        let groups = self.groups_under(sweeper, &target.name).await?;
        for group in &groups {
            // A scan lists no leases. Deleting the key of each computation fences it out.
            self.delete_listed(COMPUTING, group).await?;
            self.delete_listed("", group).await?;
        }
        if groups.is_empty() {
            return Ok(());
        }
        // Others may have read an old entry again since they first heard.
        self.changes.link.run(Care::PATIENT, self.changes.announce(Verb::Drop, &target.name)).await
    }

    /// The interop namespaces under `stamp`, or its one `{namespace}:{operation}`.
    async fn groups_under(&self, sweeper: &Sweeper, stamp: &str) -> Result<Vec<String>, Error> {
        if let Some(operation) = stamp.strip_prefix(OPERATION_STAMP) {
            return Ok(vec![operation.to_owned()]);
        }
        if let Some(namespace) = stamp.strip_prefix(&sweeper.namespace_stamp) {
            let is_declared = sweeper.declared.lock().contains(namespace);
            let in_use =
                is_declared || self.exists(&[NAMESPACE_IN_USE, namespace].concat()).await?;
            return Ok(in_use.then(|| namespace.to_owned()).into_iter().collect());
        }
        if stamp != sweeper.all {
            return Ok(Vec::new());
        }
        let mut namespaces = sweeper.declared.lock().clone();
        let (mut goes_on, mut cursor) = (self.exists(IN_USE).await?, None);
        while goes_on {
            let Page { keys, next } = self.page(NAMESPACE_IN_USE, cursor).await?;
            let marked = keys.iter().filter_map(|name| name.strip_prefix(NAMESPACE_IN_USE));
            namespaces.extend(marked.map(str::to_owned));
            (goes_on, cursor) = (next.is_some(), next);
        }
        Ok(namespaces.into_iter().collect())
    }

    /// Deletes each entry of `group` whose key is listed with `front` ahead of it.
    async fn delete_listed(&self, front: &str, group: &str) -> Result<(), Error> {
        let (link, prefix, mut cursor) = (&self.changes.link, format!("{front}{group}:"), None);
        loop {
            let Page { keys, next } = self.page(&prefix, cursor).await?;
            let keys = keys.iter().filter_map(|name| name.strip_prefix(front));
            let keys: Vec<&str> = keys.filter(|key| interop::is_key(key)).collect();
            let delete = async {
                for key in &keys {
                    drop(self.gate(key).write().await);
                }
                link.backend.delete_many(&keys).await
            };
            if !keys.is_empty() {
                link.run(Care::PATIENT.to(Operation::Delete), delete).await?;
            }
            if next.is_none() {
                return Ok(());
            }
            cursor = next;
        }
    }

    async fn page(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let link = &self.changes.link;
        let scan =
            async { scanner_of(&*link.backend)?.scan(prefix, cursor.as_deref(), PAGE).await };
        link.run(Care::PATIENT, scan).await
    }

    async fn exists(&self, key: &str) -> Result<bool, Error> {
        let link = &self.changes.link;
        link.run(Care::PATIENT, async { link.backend.exists(key).await }).await
    }
}
