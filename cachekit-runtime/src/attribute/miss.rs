//! A call that the decoded results could not answer, from there to the end of its body.
//!
//! It is kept in a box, and changes in place. So all that stays on the stack while a body recurses is a
//! pointer to it.

use std::{mem::replace, sync::Arc};

use cachekit_backends::Error;
use futures_util::future::BoxFuture;
use tracing::{Span, span::Entered};

use crate::{
    clock::Moment,
    engine::{
        function::{Complaint, Function},
        permit::Permit,
        plain::{PlainMiss, PlainPermit, PlainStep},
        read::{Read, Step},
        request::{Particulars, Request},
        values::{Boxed, Erased},
        watch::Watch,
    },
    executor::block_on,
    life::Stage,
    local::{
        flight::waits::{Blocking, Inside},
        key::KeyRef,
        user_code::is_cloning,
    },
    stats::Count,
};

pub(crate) struct Miss {
    phase: Phase,
    /// The body's span, and when it began.
    body: (Span, Option<Moment>),
    pub(crate) watch: Watch,
}

enum Phase {
    Plain(PlainMiss),
    Read(Box<Read>),
    Leading(PlainPermit),
    Decided(Step),
}

const NOTHING: Phase = Phase::Decided(Step::Uncached(None));

/// Keeps a thread inside a body's flight and spans.
pub(crate) struct InBody<'a> {
    _flight: Option<Inside<'a>>,
    _body: Entered<'a>,
    _miss: Option<Entered<'a>>,
}

impl Miss {
    #[inline]
    fn new(phase: Phase, watch: Watch) -> Self {
        Self { phase, body: (Span::none(), None), watch }
    }

    /// The body runs, and is told of the fault if there is one.
    pub(crate) fn uncached(fault: Option<Error>) -> Self {
        Self::new(Phase::Decided(Step::Uncached(fault)), Watch::default())
    }

    /// `has_looked` says that the fast hit was tried.
    pub(crate) fn begin(
        function: &Arc<Function>,
        arguments: Result<&[u8], Error>,
        particulars: Particulars,
        has_looked: bool,
    ) -> Self {
        let measured = || {
            function.counters.add(Count::Miss);
            Self::new(NOTHING, Watch::miss(function))
        };
        if !function.policy.active || is_cloning() {
            return measured();
        }
        let found = |value| Self::new(Phase::Decided(Step::Value(value)), Watch::default());
        let request = match arguments {
            Ok(arguments) => match PlainMiss::new(function, KeyRef::of(arguments), particulars) {
                Ok(plain) => {
                    let held = (!has_looked).then(|| function.values.recall(KeyRef::of(arguments)));
                    return match held
                        .flatten()
                        .filter(|it| function.stage(&it.life) == Stage::Fresh)
                    {
                        Some(held) => found(function.serve(held)),
                        None => Self::new(Phase::Plain(plain), Watch::miss(function)),
                    };
                }
                Err(particulars) => Request::new(function, arguments, particulars),
            },
            Err(cause) => Err(cause),
        };
        let Ok(request) = request.inspect_err(|cause| function.complain(Complaint::Key, cause))
        else {
            return measured();
        };
        match request.recall() {
            Some(held) if function.stage(&held.life) == Stage::Fresh => found(request.serve(held)),
            held => {
                let read = Box::new(Read::new(Arc::new(request), held));
                Self::new(Phase::Read(read), Watch::miss(function))
            }
        }
    }

    /// Whether memory has answered it after all.
    pub(crate) fn is_answered(&self) -> bool {
        matches!(self.phase, Phase::Decided(Step::Value(_) | Step::Failure(_)))
    }

    pub(crate) fn read_mut(&mut self) -> Option<&mut Read> {
        if let Phase::Read(read) = &mut self.phase { Some(read) } else { None }
    }

    /// For a batch, which leads many flights at once.
    pub(crate) fn into_step(self) -> (Result<Step, Read>, Watch) {
        let step = match (self.phase, self.watch.function()) {
            (Phase::Plain(plain), Some(function)) => Err(plain.into_read(function)),
            (Phase::Read(read), _) => Err(*read),
            (Phase::Decided(step), _) => Ok(step),
            (Phase::Plain(_) | Phase::Leading(_), _) => Ok(Step::Uncached(None)),
        };
        (step, self.watch)
    }

    /// Goes as far as it can with no wait, and gives what is left.
    fn advance(&mut self) -> Option<Box<Read>> {
        match (replace(&mut self.phase, NOTHING), self.watch.function()) {
            (Phase::Plain(plain), Some(function)) => match plain.lead(function) {
                PlainStep::Compute(permit) => self.phase = Phase::Leading(permit),
                PlainStep::Value(value) => self.decide(Step::Value(value)),
                PlainStep::Follow(plain) => return Some(Box::new(plain.into_read(function))),
            },
            (Phase::Read(read), _) => return Some(read),
            (phase, _) => self.phase = phase,
        }
        None
    }

    /// [`advance`](Self::advance), with a future whose step is for [`decide`](Self::decide).
    pub(crate) fn advance_boxed(&mut self) -> Option<BoxFuture<'static, Step>> {
        let mut read = self.advance()?;
        Some(Box::pin(self.watch.around(async move { read.resolve().await })))
    }

    pub(crate) fn store_boxed(
        &self,
        permit: Box<Permit>,
        value: Boxed,
    ) -> BoxFuture<'static, Boxed> {
        Box::pin(self.watch.around(permit.store(value)))
    }

    pub(crate) fn decide(&mut self, step: Step) {
        self.phase = Phase::Decided(step);
    }

    /// [`advance`](Self::advance) and the rest, on this thread.
    #[inline(never)]
    pub(crate) fn resolve_blocking(&mut self) {
        let _blocking = Blocking::begin();
        if let Some(read) = self.advance() {
            self.follow_blocking(read);
        }
    }

    /// Not inlined, since its future is large.
    #[inline(never)]
    fn follow_blocking(&mut self, mut read: Box<Read>) {
        let step = {
            let _inside = self.watch.enter();
            block_on(read.resolve())
        };
        self.decide(step);
    }

    /// Starts the timing. Gives the fault that `on_error` is to answer in place of the body, if any.
    #[inline(never)]
    pub(crate) fn begin_body(&mut self) -> Option<Error> {
        if let Phase::Decided(Step::Uncached(fault @ Some(_))) = &mut self.phase {
            return fault.take();
        }
        self.body = self.watch.begin(1);
        None
    }

    #[inline(never)]
    pub(crate) fn enter(&self) -> InBody<'_> {
        let (_miss, _body) = (self.watch.enter(), self.body.0.enter());
        let _flight = match &self.phase {
            Phase::Leading(permit) => Some(permit.lead.enter()),
            Phase::Decided(Step::Compute(permit)) => Some(permit.lead.enter()),
            _ => None,
        };
        InBody { _flight, _body, _miss }
    }

    /// Stops the timing, and keeps `stored` if that takes no wait. `None` is an `Err`.
    pub(crate) fn end_body(&mut self, stored: Option<&Erased>) {
        let (_, began) = replace(&mut self.body, (Span::none(), None));
        let ended = self.watch.end(began, 1);
        match (replace(&mut self.phase, NOTHING), self.watch.function()) {
            (Phase::Leading(permit), Some(function)) => {
                permit.finish(function, stored, ended.unwrap_or_else(|| function.now()));
            }
            (phase, _) => self.phase = phase,
        }
    }

    /// What the engine has decided.
    #[inline]
    pub(crate) fn take_step(&mut self) -> Step {
        match replace(&mut self.phase, NOTHING) {
            Phase::Decided(step) => step,
            _ => Step::Uncached(None),
        }
    }
}
