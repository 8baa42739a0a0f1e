//! The capability that lists keys.

use crate::Reply;

/// Some keys, and where to go on from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// The keys of this page. There may be none although more follow.
    pub keys: Vec<String>,
    /// The cursor of the next page, or `None` after the last. It means nothing to the caller.
    pub next: Option<String>,
}

/// Lists keys a page at a time, with no lock held between pages.
pub trait Scan: Send + Sync {
    /// About `limit` keys that start with `prefix`, which is plain text and never a pattern. The
    /// first page has no `cursor`.
    ///
    /// A key that has a value from the first page to the last is listed, and one that never has is
    /// not. A backend may list a key twice. A cursor that it did not make is a
    /// [`Config`](crate::ErrorKind::Config) error, or lists nothing outside `prefix`.
    fn scan<'a>(
        &'a self,
        prefix: &'a str,
        cursor: Option<&'a str>,
        limit: usize,
    ) -> Reply<'a, Page>;
}
