//! What a function returns, and which part of that is stored.

use std::{marker::PhantomData, time::Duration};

use serde::{Serialize, de::DeserializeOwned};

use super::binding::Setup;
use crate::engine::values::{Boxed, Codec, Verdict, unbox};

/// How a return type holds the type that is stored.
pub trait Form {
    type Returned;
    type Stored;
    fn split(returned: Self::Returned) -> Result<Self::Stored, Self::Returned>;
    fn join(stored: Self::Stored) -> Self::Returned;
    /// What [`split`](Self::split) would give, where it is.
    fn peer(returned: &Self::Returned) -> Option<&Self::Stored>;
}

/// The whole return value is stored.
pub struct Whole<T>(pub(crate) PhantomData<T>);

impl<T> Form for Whole<T> {
    type Returned = T;
    type Stored = T;

    fn split(returned: T) -> Result<T, T> {
        Ok(returned)
    }

    #[inline(always)]
    fn join(stored: T) -> T {
        stored
    }

    fn peer(returned: &T) -> Option<&T> {
        Some(returned)
    }
}

/// `Ok` is stored, and `Err` is not.
pub struct OkOf<T, E>(pub(crate) PhantomData<(T, E)>);

impl<T, E> Form for OkOf<T, E> {
    type Returned = Result<T, E>;
    type Stored = T;

    fn split(returned: Result<T, E>) -> Result<T, Result<T, E>> {
        returned.map_err(Err)
    }

    #[inline(always)]
    fn join(stored: T) -> Result<T, E> {
        Ok(stored)
    }

    fn peer(returned: &Result<T, E>) -> Option<&T> {
        returned.as_ref().ok()
    }
}

/// A result that can go to every tier.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the result of a cached function",
    label = "needs `Serialize + DeserializeOwned + Clone + Send + Sync + 'static`",
    note = "add `#[derive(Clone, serde::Serialize, serde::Deserialize)]` to it, or use `#[cache::local]`, which needs no serde"
)]
pub trait Storable: Sized + 'static {
    fn kit<F: Form<Stored = Self>>() -> Kit<F::Returned, Self>;
    fn interop_kit<F: Form<Stored = Self>>() -> Kit<F::Returned, Self>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Storable for V {
    #[inline(always)]
    fn kit<F: Form<Stored = V>>() -> Kit<F::Returned, V> {
        Kit { setup: || Setup::encoded(Codec::of::<V>()), ..<V as Keepable>::kit::<F>() }
    }

    #[inline(always)]
    fn interop_kit<F: Form<Stored = V>>() -> Kit<F::Returned, V> {
        Kit { setup: || Setup::encoded(Codec::interop::<V>()), ..<V as Keepable>::kit::<F>() }
    }
}

/// A result that can stay in this process.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the result of a `local` cached function",
    label = "needs `Clone + Send + Sync + 'static`",
    note = "derive `Clone` for it, or return it in an `Arc`"
)]
pub trait Keepable: Sized + 'static {
    fn kit<F: Form<Stored = Self>>() -> Kit<F::Returned, Self>;
}

#[diagnostic::do_not_recommend]
impl<V: Clone + Send + Sync + 'static> Keepable for V {
    #[inline(always)]
    fn kit<F: Form<Stored = V>>() -> Kit<F::Returned, V> {
        let shape = Shape {
            erase: |returned| F::split(returned).map(|value| Box::new(value) as Boxed),
            restore: |value| F::join(unbox(value)),
        };
        Kit { shape, copy: V::clone, join: F::join, peer: F::peer, setup: Setup::new }
    }
}

/// Converts between the return type `R` and the stored value, whose type it hides.
pub(crate) struct Shape<R> {
    /// Gives an `Err` back.
    pub(crate) erase: fn(R) -> Result<Boxed, R>,
    pub(crate) restore: fn(Boxed) -> R,
}

/// All that needs a bound on the stored type `V`. With the bounds in one place, a missing one is
/// one error.
pub struct Kit<R, V> {
    pub(crate) shape: Shape<R>,
    pub(crate) copy: fn(&V) -> V,
    pub(crate) join: fn(V) -> R,
    /// `None` for an `Err`.
    pub(crate) peer: fn(&R) -> Option<&V>,
    pub(crate) setup: fn() -> Setup<V>,
}

// By hand, because a derive would ask the same of `R` and `V`.
impl<R> Copy for Shape<R> {}
impl<R, V> Copy for Kit<R, V> {}

impl<R> Clone for Shape<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, V> Clone for Kit<R, V> {
    fn clone(&self) -> Self {
        *self
    }
}

#[inline(always)]
pub fn storable<V: Storable, F: Form<Stored = V>>(_: F) -> Kit<F::Returned, V> {
    V::kit::<F>()
}

#[inline(always)]
pub fn interoperable<V: Storable, F: Form<Stored = V>>(_: F) -> Kit<F::Returned, V> {
    V::interop_kit::<F>()
}

#[inline(always)]
pub fn keepable<V: Keepable, F: Form<Stored = V>>(_: F) -> Kit<F::Returned, V> {
    V::kit::<F>()
}

#[diagnostic::on_unimplemented(
    message = "`none_ttl` cannot take effect, because `{Self}` is not an `Option`",
    label = "needs a function that returns `Option<T>` or `Result<Option<T>, E>`"
)]
pub trait Optional {
    fn is_none(&self) -> bool;
}

impl<T> Optional for Option<T> {
    fn is_none(&self) -> bool {
        self.is_none()
    }
}

#[diagnostic::on_unimplemented(
    message = "`ttl_from` must give a `Duration` or an `Option<Duration>`, not `{Self}`",
    note = "`None` means the function's usual TTL"
)]
pub trait Ttl: 'static {
    fn ttl(self) -> Option<Duration>;
}

impl Ttl for Duration {
    fn ttl(self) -> Option<Duration> {
        Some(self)
    }
}

impl Ttl for Option<Duration> {
    fn ttl(self) -> Option<Duration> {
        self
    }
}

/// The options that look at a result, in the order in which they decide.
impl<V: 'static> Setup<V> {
    pub fn cache_if(&mut self, wanted: fn(&V) -> bool) {
        self.rule(
            move |value| if wanted(value) { Verdict::Usual } else { Verdict::For(Duration::ZERO) },
        );
    }

    pub fn none_ttl(&mut self, ttl: fn() -> Duration)
    where
        V: Optional,
    {
        self.rule(move |value| if value.is_none() { Verdict::For(ttl()) } else { Verdict::Usual });
    }

    pub fn ttl_from<T: Ttl>(&mut self, ttl: fn(&V) -> T) {
        self.rule(move |value| ttl(value).ttl().map_or(Verdict::Usual, Verdict::For));
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` has no `Err` for this option to act on",
    label = "needs a function that returns a `Result`"
)]
pub trait Fallible {}

impl<T, E> Fallible for Result<T, E> {}

#[inline(always)]
pub fn require_fallible<R: Fallible>() {}

#[diagnostic::on_unimplemented(
    message = "`on_error = \"closed\"` cannot return a cache fault as `{Self}`",
    label = "needs a function that returns `Result<T, E>` with `E: From<cachekit::Error>`"
)]
pub trait FromFault {
    fn from_fault(fault: Box<cachekit_backends::Error>) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T, E: From<cachekit_backends::Error>> FromFault for Result<T, E> {
    fn from_fault(fault: Box<cachekit_backends::Error>) -> Self {
        Err((*fault).into())
    }
}
