//! Listing ids, a page at a time.

use std::{collections::BTreeSet, sync::Arc};

use cachekit_backends::{Error, Page};

use super::{id::EntryId, inspector::Inspector};
use crate::{
    interop::{self, IN_USE, NAMESPACE_IN_USE},
    limits,
    names::escape,
    remote::{
        link::{Care, Link},
        tiers::scanner_of,
    },
    stats::meter::Operation,
};

const PAGE: usize = 1000;

// A cursor is the part that is being listed, and then the backend's cursor if that has begun.
const RECORDS: &str = "r";
const ENTRIES: &str = "e";
const INTEROP: &str = "i";

/// Some ids, and where to go on from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listing {
    /// There may be none although more follow.
    pub ids: Vec<EntryId>,
    /// The cursor of the next page, or `None` after the last.
    pub next: Option<String>,
}

impl Inspector {
    /// About 1,000 ids, of one namespace or of all. Pass no `cursor` for the first page, and then each
    /// page's `next`.
    ///
    /// It lists what a clear or a tag has orphaned too, which [`read`](Self::read) tells apart, and
    /// Redis may list an id twice. `interop` entries are listed in the namespaces where some Rust
    /// process has used one.
    pub async fn scan(
        &self,
        namespace: Option<&str>,
        cursor: Option<&str>,
    ) -> Result<Listing, Error> {
        namespace.map_or(Ok(()), |namespace| limits::check_name("namespace", namespace))?;
        let cursor = cursor.unwrap_or(if self.has_source() { RECORDS } else { ENTRIES });
        let (part, at) =
            cursor.split_once(':').map_or((cursor, None), |(part, at)| (part, Some(at)));
        let prefix = &self.store().settings.key_prefix;
        let scope = scope(namespace);
        let (ids, next, following) = match (part, self.source(), self.last_tier()) {
            (RECORDS, Some(source), tier) => {
                if at.is_none() {
                    source.flush().await?;
                }
                let Page { keys, next } =
                    source.scan(&format!("{prefix}data:{scope}"), at, PAGE).await?;
                let records = keys.iter().filter_map(|name| self.store().names.parse_record(name));
                let ids = records.map(|(namespace, key)| EntryId::key(namespace, key));
                (ids.filter(|id| id.check().is_ok()).collect(), next, tier.map(|_| ENTRIES))
            }
            (ENTRIES, source, Some(tier)) => {
                let (mut ids, next) = self.page(tier, &format!("{prefix}ns:{scope}"), at).await?;
                // Above a source of truth, keys are mere copies.
                ids.retain(|id| id.function.is_some() || source.is_none());
                let has_interop = next.is_none() && self.has_interop(namespace).await?;
                (ids, next, has_interop.then_some(INTEROP))
            }
            (INTEROP, _, Some(tier)) => {
                let (mut ids, next) = self.page(tier, &scope, at).await?;
                ids.retain(EntryId::is_interop);
                // Another program's keys can have the same form.
                for name in ids.iter().map(|id| id.namespace.clone()).collect::<BTreeSet<_>>() {
                    if !self.has_interop(Some(&name)).await? {
                        ids.retain(|id| id.namespace != name);
                    }
                }
                (ids, next, None)
            }
            _ => {
                return Err(Error::config(
                    "cursor",
                    "is not one that a scan of this cache returned",
                ));
            }
        };
        let next = next.map(|at| format!("{part}:{at}")).or(following.map(str::to_owned));
        Ok(Listing { ids, next })
    }

    pub(super) async fn page(
        &self,
        tier: &Arc<Link>,
        prefix: &str,
        cursor: Option<&str>,
    ) -> Result<(Vec<EntryId>, Option<String>), Error> {
        let scan = async { scanner_of(&*tier.backend)?.scan(prefix, cursor, PAGE).await };
        let Page { keys, next } = tier.run(Care::PATIENT.to(Operation::Scan), scan).await?;
        Ok((keys.iter().filter_map(|name| self.identify(name)).collect(), next))
    }

    /// Whether a clear of `namespace`, or of all, would look for `interop` entries.
    pub(super) async fn has_interop(&self, namespace: Option<&str>) -> Result<bool, Error> {
        let can = self.store().interop_obstacle().is_none()
            && namespace.is_none_or(interop::is_interop_namespace);
        let Some(tier) = self.last_tier().filter(|_| can) else { return Ok(false) };
        let marker = namespace.map_or(IN_USE.to_owned(), |name| [NAMESPACE_IN_USE, name].concat());
        tier.run(Care::PATIENT, async { tier.backend.exists(&marker).await }).await
    }
}

/// What the names in `namespace` start with, after their kind.
pub(super) fn scope(namespace: Option<&str>) -> String {
    namespace.map(|namespace| escape(namespace) + ":").unwrap_or_default()
}
