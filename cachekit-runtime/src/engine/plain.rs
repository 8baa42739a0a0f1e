//! The short way through a miss, for a result that has one decoded copy and nothing else: no shared
//! tier, tags, stale values or listeners. It makes no name, digest, encoding or ticket, and no future.
//!
//! It is only for a caller that is first at its key. Any other goes through [`Read`].

use std::{sync::Arc, time::Duration};

use super::{
    function::{Complaint, Function},
    read::Read,
    request::{Particulars, Request},
    values::{Boxed, Erased, Found},
};
use crate::{
    clock::Moment,
    life::Stage,
    local::{
        flight::{Approach, End, Lead, Role},
        interned::Pins,
        key::{Key, KeyRef},
        table::Newcomer,
    },
    stats::Count,
};

/// A miss that has not joined a flight yet.
pub(crate) struct PlainMiss {
    arguments: Key,
    pins: Pins,
    ttl: Duration,
}

pub(crate) enum PlainStep {
    Compute(PlainPermit),
    Value(Boxed),
    /// Another caller is there first.
    Follow(PlainMiss),
}

impl PlainMiss {
    /// Gives `particulars` back if the call needs the whole engine.
    #[inline]
    pub(crate) fn new(
        function: &Function,
        arguments: KeyRef<'_>,
        particulars: Particulars,
    ) -> Result<Self, Particulars> {
        if !function.policy.plain || !particulars.tags.is_empty() || function.has_listeners() {
            return Err(particulars);
        }
        let ttl = particulars.ttl.unwrap_or(function.policy.ttl);
        Ok(Self { arguments: arguments.to_key(), pins: particulars.pins, ttl })
    }

    #[inline]
    pub(crate) fn lead(self, function: &Function) -> PlainStep {
        let arguments = self.arguments.borrow();
        let role = function.flights.join(arguments, Approach::Share, || function.scope());
        let Role::Leader(lead) = role else { return PlainStep::Follow(self) };
        // The double check. Waiters are not given what it finds, since an invalidation may be under
        // way that has yet to remove it. They look for themselves.
        match function.values.recall(arguments) {
            Some(found) if function.stage(&found.life) == Stage::Fresh => {
                PlainStep::Value(function.serve(found))
            }
            _ => {
                function.counters.add(Count::Miss);
                PlainStep::Compute(PlainPermit { lead, pins: self.pins, ttl: self.ttl })
            }
        }
    }

    pub(crate) fn into_read(self, function: &Arc<Function>) -> Read {
        let request =
            Request::of_arguments(function, self.arguments, self.pins, Vec::new(), self.ttl);
        Read::new(Arc::new(request), None)
    }
}

/// The right to run the body and keep its result. Dropping it passes that right on.
pub(crate) struct PlainPermit {
    /// Its ticket is the whole function's.
    pub(crate) lead: Lead<Arc<Found>>,
    pins: Pins,
    ttl: Duration,
}

impl PlainPermit {
    /// Keeps a copy of what the body returned at `born`. `None` is an `Err`.
    pub(crate) fn finish(self, function: &Function, value: Option<&Erased>, born: Moment) {
        let Self { lead, pins, ttl } = self;
        let assessed = value.and_then(|value| {
            let assessment = function.assess(value, ttl, born);
            let refused = |cause: &_| function.complain(Complaint::Value, cause);
            Some((value, assessment.inspect_err(refused).ok()??))
        });
        let Some((value, assessment)) = assessed else { return lead.finish(|| End::Failed) };
        let (life, ticket) = (assessment.life, lead.ticket());
        let guard = Some(&(|| !lead.is_revoked()) as &dyn Fn() -> bool);
        let heap = assessment.heap;
        function
            .remember(&Newcomer { key: lead.key(), pins: &pins, life, ticket, heap, guard }, value);
        lead.finish_with(|ticket| {
            let (value, ticket) = (function.values.copy(value), ticket.clone());
            End::Value(Arc::new(Found { value, life, ticket, source: Count::Shared }))
        });
    }
}
