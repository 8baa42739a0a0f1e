//! Runs the body in the caller's own thread or task, between the engine's two halves.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use cachekit_backends::Error;

use super::{
    inputs::Details,
    shape::{Kit, Shape},
};
use crate::{
    engine::{
        background::Failure,
        function::{Complaint, Function},
        permit::Permit,
        read::{Read, Step},
        request::Request,
        values::Boxed,
        watch::Watch,
    },
    executor::block_on,
    life::Stage,
    local::{decoded::Lent, user_code::is_cloning},
    registry::{self, Entered},
    stats::Count,
};

/// A call that the decoded results could not answer.
pub(crate) enum Miss {
    /// L1 could.
    Found(Boxed),
    Pending(Read),
    /// The body runs, and is only measured.
    Measured(Arc<Function>),
    /// The body runs, and is told of the fault if there is one.
    Uncached(Option<Error>),
}

impl Miss {
    pub(crate) fn begin(
        function: &Arc<Function>,
        arguments: Result<&[u8], Error>,
        write_details: impl FnOnce(&mut Details),
    ) -> Self {
        let mut details = Details::default();
        if function.policy.active {
            write_details(&mut details);
        }
        Self::with_details(function, arguments, details)
    }

    /// Apart from [`begin`](Self::begin), so that it is compiled once.
    fn with_details(
        function: &Arc<Function>,
        arguments: Result<&[u8], Error>,
        details: Details,
    ) -> Self {
        let request = (function.policy.active && !is_cloning()).then(|| {
            let request =
                arguments.and_then(|arguments| Request::new(function, arguments, details.0));
            request.inspect_err(|cause| function.complain(Complaint::Key, cause)).ok()
        });
        let Some(request) = request.flatten() else {
            function.counters.add(Count::Miss);
            return Self::Measured(function.clone());
        };
        match request.recall() {
            Some(found) if function.stage(&found.life) == Stage::Fresh => {
                Self::Found(request.serve(found))
            }
            held => Self::Pending(Read::new(Arc::new(request), held)),
        }
    }

    pub(crate) fn watch(&self) -> Watch {
        match self {
            Self::Pending(read) => Watch::miss(&read.request().function),
            Self::Measured(function) => Watch::miss(function),
            Self::Found(_) | Self::Uncached(_) => Watch::default(),
        }
    }

    async fn resolve(self: Box<Self>) -> Step {
        match *self {
            Self::Found(value) => Step::Value(value),
            Self::Pending(read) => read.run().await,
            Self::Measured(_) => Step::Uncached(None),
            Self::Uncached(fault) => Step::Uncached(fault),
        }
    }

    /// Not inlined, so that the future is off the stack again before a body recurses.
    #[inline(never)]
    fn resolve_blocking(self: Box<Self>) -> Step {
        block_on(self.resolve())
    }

    fn resolve_boxed(self: Box<Self>) -> Pin<Box<dyn Future<Output = Step> + Send>> {
        Box::pin(self.resolve())
    }
}

#[inline(never)]
fn store_blocking(permit: Permit, value: Boxed) -> Boxed {
    block_on(permit.store(value))
}

fn store_boxed(permit: Permit, value: Boxed) -> Pin<Box<dyn Future<Output = Boxed> + Send>> {
    Box::pin(permit.store(value))
}

/// With a tag of its own: one in a niche has the value moved in pieces, and the reads of those stall.
#[repr(usize)]
pub(crate) enum State<H> {
    Hit(H),
    Miss(Box<Miss>),
}

/// A call that has begun. On a hit it holds a lock, so the user's code may not run until it ends or
/// is made [`ready`](Self::ready).
#[must_use]
pub struct Call<'a, R, V> {
    state: State<Lent<'a, V>>,
    copy: fn(&V) -> V,
    join: fn(V) -> R,
    shape: Shape<R>,
    /// Gives an `Err` from the background its type back.
    receive: fn(Failure) -> R,
}

impl<'a, R, V> Call<'a, R, V> {
    #[inline(always)]
    pub(crate) fn new(kit: Kit<R, V>, state: State<Lent<'a, V>>) -> Self {
        Self {
            state,
            copy: kit.copy,
            join: kit.join,
            shape: kit.shape,
            receive: |_| unreachable!("only a job sends a failure"),
        }
    }

    #[inline(always)]
    pub(crate) fn into_state(self) -> State<V> {
        match self.state {
            State::Hit(lent) => State::Hit((self.copy)(lent.value())),
            State::Miss(miss) => State::Miss(miss),
        }
    }

    /// Offers a copy of the body for a refresh. `detach` gives `None` if an argument cannot be owned
    /// and sent, and `send` if an `Err` cannot.
    #[inline(always)]
    pub fn with_background<J>(
        mut self,
        send: fn(R) -> Option<Failure>,
        detach: impl FnOnce() -> Option<J>,
    ) -> Self
    where
        R: 'static,
        J: FnOnce() -> R + Send + 'static,
    {
        if let State::Miss(miss) = &mut self.state
            && let Miss::Pending(read) = &mut **miss
            && read.may_refresh()
            && let Some(body) = detach()
        {
            let (erase, scope) = (self.shape.erase, registry::scope());
            read.offer_job(Box::new(move || {
                let _scope = scope.map(Entered::new);
                erase(body()).map_err(send)
            }));
            self.receive =
                |failure| *failure.downcast().expect("a job fails with its function's return type");
        }
        self
    }

    /// Finishes a sync call. `body` is given the fault, if the function has `on_error` and met one.
    #[inline(always)]
    pub fn run(self, body: impl FnOnce(Option<Error>) -> R) -> R {
        match self.state {
            State::Hit(lent) => (self.join)((self.copy)(lent.value())),
            State::Miss(miss) => run_miss(miss, self.shape, self.receive, body),
        }
    }

    /// Takes a hit's copy, which an async call needs first.
    #[inline(always)]
    pub fn ready(self) -> Ready<R, V> {
        Ready {
            join: self.join,
            shape: self.shape,
            receive: self.receive,
            state: self.into_state(),
        }
    }
}

/// A [`Call`] that holds no lock.
#[must_use]
pub struct Ready<R, V> {
    state: State<V>,
    join: fn(V) -> R,
    shape: Shape<R>,
    receive: fn(Failure) -> R,
}

impl<R, V> Ready<R, V> {
    /// Runs the statements that make a boxed body, unless memory has the result.
    pub fn prepare<F>(&self, statements: impl FnOnce() -> F) -> Prepared<F> {
        let is_needed =
            matches!(&self.state, State::Miss(miss) if !matches!(**miss, Miss::Found(_)));
        Prepared(is_needed.then(statements))
    }

    /// Finishes an async call, as [`Call::run`] does. A miss's future is boxed, so that a hit's is
    /// small.
    #[inline(always)]
    pub fn run_async<F: Future<Output = R>>(
        self,
        body: impl FnOnce(Option<Error>) -> F,
    ) -> Answer<V, impl Future<Output = R>> {
        match self.state {
            State::Hit(value) => Answer::Hit(value, self.join),
            State::Miss(miss) => Answer::Miss(boxed_miss(miss, self.shape, self.receive, body)),
        }
    }
}

pub struct Prepared<F>(Option<F>);

impl<F> Prepared<F> {
    pub fn take(self) -> F {
        self.0.expect("a body runs only after a miss")
    }
}

/// The future of an async call. It holds no `Err`, so it is `Send` whenever the body is.
#[repr(usize)]
pub enum Answer<V, M: Future> {
    Hit(V, fn(V) -> M::Output),
    Miss(Pin<Box<M>>),
    Given,
}

impl<V, M: Future> Unpin for Answer<V, M> {}

impl<V, M: Future> Future for Answer<V, M> {
    type Output = M::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<M::Output> {
        let answer = self.get_mut();
        if let Self::Miss(miss) = answer {
            return miss.as_mut().poll(context);
        }
        match std::mem::replace(answer, Self::Given) {
            Self::Hit(value, join) => Poll::Ready(join(value)),
            Self::Miss(_) | Self::Given => Poll::Pending,
        }
    }
}

/// No `Err` is held across an await.
#[inline(never)]
fn boxed_miss<R, F: Future<Output = R>>(
    miss: Box<Miss>,
    shape: Shape<R>,
    receive: fn(Failure) -> R,
    body: impl FnOnce(Option<Error>) -> F,
) -> Pin<Box<impl Future<Output = R>>> {
    Box::pin(async move {
        let (watch, resolving) = (miss.watch(), miss.resolve_boxed());
        let (permit, fault) = match watch.around(resolving).await {
            Step::Value(value) => return (shape.restore)(value),
            Step::Failure(failure) => return receive(failure),
            Step::Uncached(fault) => (None, fault),
            Step::Compute(permit) => (Some(permit), None),
        };
        let storing = {
            let entries = usize::from(fault.is_none());
            let mut body = pin!(body(fault));
            let running = poll_fn(|context| match &permit {
                Some(permit) => permit.lead.inside(|| body.as_mut().poll(context)),
                None => body.as_mut().poll(context),
            });
            let result = watch.body_async(entries, running).await;
            let Some(permit) = permit else { return result };
            match (shape.erase)(result) {
                Ok(value) => store_boxed(*permit, value),
                Err(failure) => return permit.failed().map_or(failure, shape.restore),
            }
        };
        (shape.restore)(watch.around(storing).await)
    })
}

#[inline(never)]
fn run_miss<R>(
    miss: Box<Miss>,
    shape: Shape<R>,
    receive: fn(Failure) -> R,
    body: impl FnOnce(Option<Error>) -> R,
) -> R {
    let watch = miss.watch();
    let _inside = watch.enter();
    let permit = match miss.resolve_blocking() {
        Step::Value(value) => return (shape.restore)(value),
        Step::Failure(failure) => return receive(failure),
        Step::Uncached(fault) => return watch.body(usize::from(fault.is_none()), || body(fault)),
        Step::Compute(permit) => permit,
    };
    match (shape.erase)(watch.body(1, || permit.lead.inside(|| body(None)))) {
        Ok(value) => (shape.restore)(store_blocking(*permit, value)),
        Err(failure) => permit.failed().map_or(failure, shape.restore),
    }
}
