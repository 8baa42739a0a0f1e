//! Runs the body in the caller's own thread or task, between the two halves of a miss.
//!
//! Each function here that calls the body is a frame of every level of a recursion. So those do little
//! else, and leave the rest to functions that have returned by then.

use cachekit_backends::Error;

use super::{
    miss::Miss,
    shape::{Kit, Shape},
};
use crate::{
    engine::{background::Failure, permit::Permit, plain::PlainLead, read::Step, values::Boxed},
    local::table::Lent,
    registry::{self, Entered},
};

/// Runs `begin` in a frame of its own, so that without optimization its temporaries are not in the
/// function's.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn apart<T>(begin: impl FnOnce() -> T) -> T {
    begin()
}

/// What a body is given if the function has `on_error` and met a fault. The box keeps frames small.
pub type Fault = Option<Box<Error>>;

/// A [`Miss`] of a function that returns `R`.
pub struct EngineMiss<R> {
    pub(crate) miss: Miss,
    pub(super) shape: Shape<R>,
    /// Gives an `Err` from the background its type back.
    receive: fn(Failure) -> R,
}

/// What follows the body.
pub(super) enum Ending<R> {
    Return(R),
    Store(Box<Permit>, Boxed),
}

impl<R> EngineMiss<R> {
    pub(crate) fn new(miss: Miss, shape: Shape<R>) -> Box<Self> {
        Box::new(Self { miss, shape, receive: |_| unreachable!("only a job sends a failure") })
    }

    /// Once it [`is_answered`](Miss::is_answered).
    #[inline(never)]
    pub(super) fn answer(&mut self) -> R {
        match self.miss.take_step() {
            Step::Value(value) => (self.shape.restore)(value),
            Step::Failure(failure) => (self.receive)(failure),
            Step::Compute(_) | Step::Uncached(_) => unreachable!("the body answers these"),
        }
    }

    pub(super) fn end(&mut self, result: R) -> Ending<R> {
        let Some(permit) = self.miss.end_body() else { return Ending::Return(result) };
        match (self.shape.erase)(result) {
            Ok(value) => Ending::Store(permit, value),
            Err(failure) => Ending::Return(permit.failed().map_or(failure, self.shape.restore)),
        }
    }

    #[inline(never)]
    fn run(&mut self, body: impl FnOnce(Fault) -> R) -> R {
        self.miss.read_blocking();
        if self.miss.is_answered() {
            return self.answer();
        }
        let fault = self.miss.begin_body();
        let result = {
            let _inside = self.miss.enter();
            body(fault)
        };
        self.end_blocking(result)
    }

    #[inline(never)]
    fn end_blocking(&mut self, result: R) -> R {
        match self.end(result) {
            Ending::Return(result) => result,
            Ending::Store(permit, value) => {
                (self.shape.restore)(self.miss.store_blocking(*permit, value))
            }
        }
    }
}

/// A miss of a function that returns `R` and stores `V`.
pub enum Missed<R, V: 'static> {
    Plain(PlainMiss<R, V>),
    Engine(Box<EngineMiss<R>>),
}

/// A miss that has taken the short way, and leads its flight.
pub struct PlainMiss<R, V: 'static> {
    pub(super) lead: PlainLead<V>,
    peer: fn(&R) -> Option<&V>,
}

impl<R, V: 'static> PlainMiss<R, V> {
    #[inline]
    pub(super) fn new(lead: PlainLead<V>, kit: &Kit<R, V>) -> Self {
        Self { lead, peer: kit.peer }
    }

    #[inline]
    pub(super) fn finish(&mut self, result: &R) {
        self.lead.finish((self.peer)(result));
    }

    #[inline(never)]
    fn run(&mut self, body: impl FnOnce(Fault) -> R) -> R {
        let result = {
            let _inside = self.lead.enter(None);
            body(None)
        };
        self.finish(&result);
        result
    }
}

/// With a tag of its own: one in a niche has the value moved in pieces, and the reads of those stall.
#[repr(usize)]
pub(crate) enum State<H, R, V: 'static> {
    Hit(H),
    Miss(Missed<R, V>),
    #[cfg(debug_assertions)]
    Ended,
}

/// A call that has begun. On a hit it holds a lock, so the user's code may not run until it ends or
/// is made ready.
#[must_use]
pub struct Call<'a, R, V: 'static> {
    pub(super) state: State<Lent<'a, V>, R, V>,
    pub(super) copy: fn(&V) -> V,
    pub(super) join: fn(V) -> R,
}

impl<'a, R, V: 'static> Call<'a, R, V> {
    #[inline(always)]
    pub(crate) fn new(kit: Kit<R, V>, state: State<Lent<'a, V>, R, V>) -> Self {
        Self { state, copy: kit.copy, join: kit.join }
    }

    #[inline(always)]
    pub(crate) fn into_state(self) -> State<V, R, V> {
        match self.state {
            State::Hit(lent) => State::Hit((self.copy)(lent.value())),
            State::Miss(missed) => State::Miss(missed),
            #[cfg(debug_assertions)]
            State::Ended => State::Ended,
        }
    }

    /// Offers a copy of the body for a refresh. `detach` gives `None` if an argument cannot be owned
    /// and sent, and `send` if an `Err` cannot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn with_background<J>(
        mut self,
        send: fn(R) -> Option<Failure>,
        detach: impl FnOnce() -> Option<J>,
    ) -> Self
    where
        R: 'static,
        J: FnOnce() -> R + Send + 'static,
    {
        if let State::Miss(Missed::Engine(engine)) = &mut self.state
            && let Some(read) = &mut engine.miss.read
            && read.may_refresh()
            && let Some(body) = detach()
        {
            let (erase, scope) = (engine.shape.erase, registry::scope());
            read.offer_job(Box::new(move || {
                let _scope = scope.map(Entered::new);
                erase(body()).map_err(send)
            }));
            engine.receive =
                |failure| *failure.downcast().expect("a job fails with its function's return type");
        }
        self
    }

    /// Finishes a sync call.
    #[cfg(not(debug_assertions))]
    #[inline(always)]
    pub fn run(self, body: impl FnOnce(Fault) -> R) -> R {
        match self.state {
            State::Hit(lent) => (self.join)((self.copy)(lent.value())),
            State::Miss(Missed::Plain(mut plain)) => plain.run(body),
            State::Miss(Missed::Engine(mut engine)) => engine.run(body),
        }
    }

    /// Without optimization each move takes stack, so here the call stays where it is. A hit gives its
    /// lock back before `body`, which owns the arguments, is dropped.
    #[cfg(debug_assertions)]
    pub fn run(&mut self, body: impl FnOnce(Fault) -> R) -> R {
        match &mut self.state {
            State::Miss(Missed::Plain(plain)) => plain.run(body),
            State::Miss(Missed::Engine(engine)) => engine.run(body),
            _ => self.take_hit(),
        }
    }

    #[cfg(debug_assertions)]
    fn take_hit(&mut self) -> R {
        match std::mem::replace(&mut self.state, State::Ended) {
            State::Hit(lent) => (self.join)((self.copy)(lent.value())),
            _ => unreachable!("a call runs once"),
        }
    }
}
