//! Reporting a delete or a clear.

use std::sync::Arc;

use cachekit_backends::Error;

use super::{
    event::{Kind, Scope, Subject},
    hub::Hub,
};

/// A delete or a clear. It is reported when this is dropped, because it takes effect even if its
/// caller is cancelled or L2 is down.
pub(crate) struct Removal<'a> {
    hub: &'a Hub,
    subject: Subject,
    /// `None` for one key.
    scope: Option<Scope>,
    tag: Option<Arc<str>>,
    failure: Option<Error>,
}

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        let kind = if self.scope.is_some() { Kind::Cleared } else { Kind::Deleted };
        self.hub.emit(kind, self.subject.clone(), |event| {
            (event.scope, event.tag) = (self.scope, self.tag.take());
        });
        if let Some(cause) = &self.failure {
            self.hub.fault_of(|| self.subject.clone(), cause);
        }
    }
}

/// Runs an invalidation, and reports it as `removal`.
pub(crate) async fn reported(
    mut removal: Option<Removal<'_>>,
    invalidation: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    let outcome = invalidation.await;
    if let Some(removal) = &mut removal {
        removal.failure = outcome.as_ref().err().cloned();
    }
    outcome
}

impl Hub {
    pub(crate) fn deleting(&self, subject: Subject) -> Removal<'_> {
        Removal { hub: self, subject, scope: None, tag: None, failure: None }
    }

    pub(crate) fn clearing(
        &self,
        scope: Scope,
        subject: impl FnOnce() -> Subject,
        tag: Option<&str>,
    ) -> Option<Removal<'_>> {
        self.wants(Kind::Cleared.bit() | Kind::Fault.bit()).then(|| Removal {
            hub: self,
            subject: subject(),
            scope: Some(scope),
            tag: tag.filter(|_| !self.discreet).map(Arc::from),
            failure: None,
        })
    }

    pub(crate) fn clearing_namespace(&self, name: &str) -> Option<Removal<'_>> {
        let subject = || Subject { namespace: Some(name.into()), ..Subject::default() };
        self.clearing(Scope::Namespace, subject, None)
    }

    pub(crate) fn clearing_tag(&self, tag: &str) -> Option<Removal<'_>> {
        self.clearing(Scope::Tag, Subject::default, Some(tag))
    }

    pub(crate) fn clearing_cache(&self) -> Option<Removal<'_>> {
        self.clearing(Scope::Cache, Subject::default, None)
    }
}
