//! Runs the body in the caller's own thread or task, between the two halves of a miss.
//!
//! Each function here that calls or polls the body is a frame of every level of a recursion. So those
//! do little else, and leave the rest to functions that have returned by then.

use std::{
    mem::replace,
    pin::Pin,
    task::{Context, Poll, ready},
};

use cachekit_backends::Error;
use futures_util::future::BoxFuture;

use super::{
    miss::Miss,
    shape::{Kit, Shape},
};
use crate::{
    engine::{background::Failure, permit::Permit, read::Step, values::Boxed},
    executor::block_on,
    local::table::Lent,
    registry::{self, Entered},
};

/// Runs `begin` in a frame of its own, so that without optimization its temporaries are not in the
/// function's.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn apart<T>(begin: impl FnOnce() -> T) -> T {
    begin()
}

/// A [`Miss`] of a function that returns `R`.
pub struct Missed<R> {
    pub(crate) miss: Miss,
    shape: Shape<R>,
    /// Gives an `Err` from the background its type back.
    receive: fn(Failure) -> R,
}

/// What follows the body.
enum Ending<R> {
    Return(R),
    Store(Box<Permit>, Boxed),
}

impl<R> Missed<R> {
    #[inline]
    pub(crate) fn new(miss: Miss, shape: Shape<R>) -> Box<Self> {
        Box::new(Self { miss, shape, receive: |_| unreachable!("only a job sends a failure") })
    }

    /// Once it [`is_answered`](Miss::is_answered).
    #[inline(never)]
    fn answer(&mut self) -> R {
        match self.miss.take_step() {
            Step::Value(value) => (self.shape.restore)(value),
            Step::Failure(failure) => (self.receive)(failure),
            Step::Compute(_) | Step::Uncached(_) => unreachable!("the body answers these"),
        }
    }

    #[inline]
    fn end(&mut self, result: R) -> Ending<R> {
        self.miss.end_body((self.shape.peer)(&result));
        let Step::Compute(permit) = self.miss.take_step() else { return Ending::Return(result) };
        match (self.shape.erase)(result) {
            Ok(value) => Ending::Store(permit, value),
            Err(failure) => Ending::Return(permit.failed().map_or(failure, self.shape.restore)),
        }
    }

    #[inline(never)]
    fn end_blocking(&mut self, result: R) -> R {
        match self.end(result) {
            Ending::Return(result) => result,
            Ending::Store(permit, value) => {
                let _inside = self.miss.watch.enter();
                (self.shape.restore)(store_blocking(permit, value))
            }
        }
    }

    #[inline(never)]
    fn run(mut self: Box<Self>, body: impl FnOnce(Option<Error>) -> R) -> R {
        self.miss.resolve_blocking();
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
}

#[inline(never)]
fn store_blocking(permit: Box<Permit>, value: Boxed) -> Boxed {
    block_on(permit.store(value))
}

/// With a tag of its own: one in a niche has the value moved in pieces, and the reads of those stall.
#[repr(usize)]
pub(crate) enum State<H, R> {
    Hit(H),
    Miss(Box<Missed<R>>),
}

/// A call that has begun. On a hit it holds a lock, so the user's code may not run until it ends or
/// is made [`ready`](Self::ready).
#[must_use]
pub struct Call<'a, R, V> {
    state: State<Lent<'a, V>, R>,
    copy: fn(&V) -> V,
    join: fn(V) -> R,
}

impl<'a, R, V> Call<'a, R, V> {
    #[inline(always)]
    pub(crate) fn new(kit: Kit<R, V>, state: State<Lent<'a, V>, R>) -> Self {
        Self { state, copy: kit.copy, join: kit.join }
    }

    #[inline(always)]
    pub(crate) fn into_state(self) -> State<V, R> {
        match self.state {
            State::Hit(lent) => State::Hit((self.copy)(lent.value())),
            State::Miss(missed) => State::Miss(missed),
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
        if let State::Miss(missed) = &mut self.state
            && let Some(read) = missed.miss.read_mut()
            && read.may_refresh()
            && let Some(body) = detach()
        {
            let (erase, scope) = (missed.shape.erase, registry::scope());
            read.offer_job(Box::new(move || {
                let _scope = scope.map(Entered::new);
                erase(body()).map_err(send)
            }));
            missed.receive =
                |failure| *failure.downcast().expect("a job fails with its function's return type");
        }
        self
    }

    /// Finishes a sync call. `body` is given the fault, if the function has `on_error` and met one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run(self, body: impl FnOnce(Option<Error>) -> R) -> R {
        match self.state {
            State::Hit(ref lent) => (self.join)((self.copy)(lent.value())),
            State::Miss(missed) => missed.run(body),
        }
    }

    /// Takes a hit's copy, which an async call needs first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn ready(self) -> Ready<R, V> {
        Ready { join: self.join, state: self.into_state() }
    }
}

/// A [`Call`] that holds no lock.
#[must_use]
pub struct Ready<R, V> {
    state: State<V, R>,
    join: fn(V) -> R,
}

impl<R, V> Ready<R, V> {
    /// Runs the statements that make a boxed body, unless memory has the result.
    pub fn prepare<F>(&self, statements: impl FnOnce() -> F) -> Prepared<F> {
        let is_needed = matches!(&self.state, State::Miss(missed) if !missed.miss.is_answered());
        Prepared(is_needed.then(statements))
    }

    /// Finishes an async call, as [`Call::run`] does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run_async<B, F>(self, body: B) -> Answer<R, V, B, F>
    where
        B: FnOnce(Option<Error>) -> F,
        F: Future<Output = R>,
    {
        match self.state {
            State::Hit(value) => Answer::Hit(value, self.join),
            State::Miss(missed) => Answer::Miss(AsyncMiss::new(missed, body)),
        }
    }
}

pub struct Prepared<F>(Option<F>);

impl<F> Prepared<F> {
    pub fn take(self) -> F {
        self.0.expect("a body runs only after a miss")
    }
}

/// The future of an async call. It holds no `Err`, so it is `Send` whenever the body is. A miss is
/// boxed, so that a hit is small.
#[repr(usize)]
pub enum Answer<R, V, B, F> {
    Hit(V, fn(V) -> R),
    Miss(Box<AsyncMiss<R, B, F>>),
    Given,
}

impl<R, V, B, F> Unpin for Answer<R, V, B, F> {}

impl<R, V, B, F> Answer<R, V, B, F> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_hit(&mut self) -> Poll<R> {
        match replace(self, Self::Given) {
            Self::Hit(value, join) => Poll::Ready(join(value)),
            Self::Miss(_) | Self::Given => Poll::Pending,
        }
    }
}

impl<R, V, B: FnOnce(Option<Error>) -> F, F: Future<Output = R>> Future for Answer<R, V, B, F> {
    type Output = R;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<R> {
        match self.get_mut() {
            Self::Miss(miss) => miss.poll(context),
            hit => hit.take_hit(),
        }
    }
}

pub struct AsyncMiss<R, B, F> {
    // Declared ahead of `missed`, so that a cancelled body is gone before a waiter takes over.
    stage: Stage<B, F>,
    missed: Box<Missed<R>>,
}

enum Stage<B, F> {
    Unpolled(B),
    Reading(BoxFuture<'static, Step>, B),
    Running(Pin<Box<F>>),
    Storing(BoxFuture<'static, Boxed>),
    Done,
}

impl<R, B: FnOnce(Option<Error>) -> F, F: Future<Output = R>> AsyncMiss<R, B, F> {
    #[inline(never)]
    fn new(missed: Box<Missed<R>>, body: B) -> Box<Self> {
        Box::new(Self { stage: Stage::Unpolled(body), missed })
    }

    #[inline(never)]
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<R> {
        self.poll_read(context);
        let Stage::Running(body) = &mut self.stage else { return self.poll_answer(context) };
        let outcome = {
            let _inside = self.missed.miss.enter();
            body.as_mut().poll(context)
        };
        self.poll_end(outcome, context)
    }

    /// Goes on up to the body, if it has not got there yet.
    #[inline(never)]
    fn poll_read(&mut self, context: &mut Context<'_>) {
        let miss = &mut self.missed.miss;
        let (reading, body) = match replace(&mut self.stage, Stage::Done) {
            Stage::Unpolled(body) => (miss.advance_boxed(), body),
            Stage::Reading(reading, body) => (Some(reading), body),
            later => return self.stage = later,
        };
        if let Some(mut reading) = reading {
            match reading.as_mut().poll(context) {
                Poll::Ready(step) => miss.decide(step),
                Poll::Pending => return self.stage = Stage::Reading(reading, body),
            }
        }
        if !miss.is_answered() {
            self.stage = Stage::Running(Box::pin(body(miss.begin_body())));
        }
    }

    #[inline(never)]
    fn poll_end(&mut self, outcome: Poll<R>, context: &mut Context<'_>) -> Poll<R> {
        let result = ready!(outcome);
        self.stage = Stage::Done;
        match self.missed.end(result) {
            Ending::Return(result) => return Poll::Ready(result),
            Ending::Store(permit, value) => {
                self.stage = Stage::Storing(self.missed.miss.store_boxed(permit, value));
            }
        }
        self.poll_answer(context)
    }

    /// For a value that is not straight from the body.
    #[inline(never)]
    fn poll_answer(&mut self, context: &mut Context<'_>) -> Poll<R> {
        match &mut self.stage {
            Stage::Storing(storing) => {
                let value = ready!(storing.as_mut().poll(context));
                self.stage = Stage::Done;
                Poll::Ready((self.missed.shape.restore)(value))
            }
            Stage::Done if self.missed.miss.is_answered() => Poll::Ready(self.missed.answer()),
            _ => Poll::Pending,
        }
    }
}
