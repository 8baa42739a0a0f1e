//! The future of an async call. As in `call`, the functions that poll the body do little else.

use std::{
    mem::replace,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;

use super::call::{Call, Ending, EngineMiss, Fault, Missed, PlainMiss, State};
use crate::{
    engine::{
        read::Step,
        values::{Boxed, Found},
    },
    local::flight::Flight,
};

impl<R, V: 'static> Call<'_, R, V> {
    /// Takes a hit's copy, which an async call needs first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn ready(self) -> Ready<R, V> {
        Ready { join: self.join, state: self.into_state() }
    }
}

/// A [`Call`] that holds no lock.
#[must_use]
pub struct Ready<R, V: 'static> {
    state: State<V, R, V>,
    join: fn(V) -> R,
}

impl<R, V: 'static> Ready<R, V> {
    /// Runs the statements that make a boxed body, unless memory has the result.
    pub fn prepare<F>(&self, statements: impl FnOnce() -> F) -> Prepared<F> {
        let is_needed = match &self.state {
            State::Miss(Missed::Engine(engine)) => !engine.miss.is_answered(),
            State::Miss(Missed::Plain(_)) => true,
            _ => false,
        };
        Prepared(is_needed.then(statements))
    }

    /// Finishes an async call, as [`Call::run`] does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run_async<B, F>(self, body: B) -> Answer<R, V, B, F>
    where
        B: FnOnce(Fault) -> F,
        F: Future<Output = R>,
    {
        match self.state {
            State::Hit(value) => Answer::Hit(value, self.join),
            State::Miss(missed) => Answer::miss(missed, body),
            #[cfg(debug_assertions)]
            State::Ended => Answer::Given,
        }
    }
}

pub struct Prepared<F>(Option<F>);

impl<F> Prepared<F> {
    pub fn take(self) -> F {
        self.0.expect("a body runs only after a miss")
    }
}

/// It holds no `Err`, so it is `Send` whenever the body is. A miss is boxed, so that a hit is small.
#[repr(usize)]
pub enum Answer<R, V: 'static, B, F> {
    Hit(V, fn(V) -> R),
    Plain(Box<PlainFuture<R, V, F>>),
    Engine(Box<EngineFuture<R, B, F>>),
    Given,
}

impl<R, V, B, F> Unpin for Answer<R, V, B, F> {}

impl<R, V: 'static, B: FnOnce(Fault) -> F, F: Future<Output = R>> Answer<R, V, B, F> {
    #[inline(never)]
    fn miss(missed: Missed<R, V>, body: B) -> Self {
        match missed {
            Missed::Plain(miss) => Self::Plain(Box::new(PlainFuture {
                body: Box::pin(body(None)),
                flight: None,
                miss,
            })),
            Missed::Engine(engine) => {
                Self::Engine(Box::new(EngineFuture { stage: Stage::Unpolled(body), engine }))
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_hit(&mut self) -> Poll<R> {
        match replace(self, Self::Given) {
            Self::Hit(value, join) => Poll::Ready(join(value)),
            _ => Poll::Pending,
        }
    }
}

impl<R, V: 'static, B, F> Future for Answer<R, V, B, F>
where
    B: FnOnce(Fault) -> F,
    F: Future<Output = R>,
{
    type Output = R;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<R> {
        match self.get_mut() {
            Self::Plain(future) => future.poll(context),
            Self::Engine(future) => future.poll(context),
            hit => hit.take_hit(),
        }
    }
}

pub struct PlainFuture<R, V: 'static, F> {
    // Declared ahead of `miss`, so that a cancelled body is gone before a waiter takes over.
    body: Pin<Box<F>>,
    /// `None` until the body is first pending.
    flight: Option<Arc<Flight<Arc<Found>>>>,
    miss: PlainMiss<R, V>,
}

impl<R, V: 'static, F: Future<Output = R>> PlainFuture<R, V, F> {
    #[inline(never)]
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<R> {
        let outcome = {
            let _inside = self.miss.lead.enter(self.flight.as_deref());
            self.body.as_mut().poll(context)
        };
        self.note(&outcome);
        outcome
    }

    #[inline(never)]
    fn note(&mut self, outcome: &Poll<R>) {
        match outcome {
            Poll::Pending if self.flight.is_none() => self.flight = self.miss.lead.suspend(),
            Poll::Pending => {}
            Poll::Ready(result) => {
                // It would count as a waiter.
                self.flight = None;
                self.miss.finish(result);
            }
        }
    }
}

pub struct EngineFuture<R, B, F> {
    // As in `PlainFuture`, the body is dropped first.
    stage: Stage<B, F>,
    engine: Box<EngineMiss<R>>,
}

enum Stage<B, F> {
    Unpolled(B),
    Reading(BoxFuture<'static, Step>, B),
    Running(Pin<Box<F>>),
    Storing(BoxFuture<'static, Boxed>),
    Done,
}

impl<R, B: FnOnce(Fault) -> F, F: Future<Output = R>> EngineFuture<R, B, F> {
    #[inline(never)]
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<R> {
        self.poll_read(context);
        let Stage::Running(body) = &mut self.stage else { return self.poll_answer(context) };
        let outcome = {
            let _inside = self.engine.miss.enter();
            body.as_mut().poll(context)
        };
        self.poll_end(outcome, context)
    }

    /// Goes on up to the body, if it has not got there yet.
    #[inline(never)]
    fn poll_read(&mut self, context: &mut Context<'_>) {
        let miss = &mut self.engine.miss;
        let (reading, body) = match replace(&mut self.stage, Stage::Done) {
            Stage::Unpolled(body) => (miss.read_boxed(), body),
            Stage::Reading(reading, body) => (Some(reading), body),
            later => return self.stage = later,
        };
        if let Some(mut reading) = reading {
            match reading.as_mut().poll(context) {
                Poll::Ready(step) => miss.step = step,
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
        match self.engine.end(result) {
            Ending::Return(result) => return Poll::Ready(result),
            Ending::Store(permit, value) => {
                self.stage = Stage::Storing(self.engine.miss.store_boxed(*permit, value));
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
                Poll::Ready((self.engine.shape.restore)(value))
            }
            Stage::Done if self.engine.miss.is_answered() => Poll::Ready(self.engine.answer()),
            _ => Poll::Pending,
        }
    }
}
