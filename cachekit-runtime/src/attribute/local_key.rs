//! How an argument of a `local` function joins its key. Each way is a trait that takes one more `&`
//! than the next, so method resolution picks the first whose bounds hold.

use std::{
    borrow::Cow,
    hash::Hash,
    path::{Path, PathBuf},
};

use serde::{Serialize, Serializer};

use super::inputs::{Key, KeyPart};

pub struct Argument<'a, T: ?Sized>(pub &'a T);

pub trait ByPath {
    fn __add_to(self, key: &mut Key);
}

impl<T: Paths + ?Sized> ByPath for &&&&Argument<'_, T> {
    #[inline]
    fn __add_to(self, key: &mut Key) {
        AnyEncoding(self.0).add_to(key);
    }
}

pub trait BySerde {
    fn __add_to(self, key: &mut Key);
}

impl<T: Serialize + ?Sized> BySerde for &&&Argument<'_, T> {
    #[inline(always)]
    fn __add_to(self, key: &mut Key) {
        self.0.add_to(key);
    }
}

/// For a reference, whose target is what the key keeps a copy of.
pub trait ByTarget<T: ?Sized> {
    fn __add_to(self, key: &mut Key)
    where
        T: Comparable;
}

impl<T: ?Sized> ByTarget<T> for &&Argument<'_, &T> {
    #[inline]
    fn __add_to(self, key: &mut Key)
    where
        T: Comparable,
    {
        T::add_compared(self.0, key);
    }
}

pub trait ByValue<T: ?Sized> {
    fn __add_to(self, key: &mut Key)
    where
        T: Comparable;
}

impl<T: ?Sized> ByValue<T> for &Argument<'_, T> {
    #[inline]
    fn __add_to(self, key: &mut Key)
    where
        T: Comparable,
    {
        self.0.add_compared(key);
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "needs `Serialize`, or `Hash + Eq + Clone + Send + Sync`",
    note = "derive `serde::Serialize` for it, or `Hash, PartialEq, Eq, Clone`; or, if the result does not depend on it, leave it out with `skip(..)`; or give the key with `key = ..`"
)]
pub trait Comparable {
    fn add_compared(&self, key: &mut Key);
}

#[diagnostic::do_not_recommend]
impl<T: Hash + Eq + ToOwned<Owned: Send + Sync + 'static> + ?Sized> Comparable for T {
    #[inline]
    fn add_compared(&self, key: &mut Key) {
        key.add_compared(self);
    }
}

/// A path, or some paths. Their own `Serialize` fails for one that is not UTF-8.
pub trait Paths {
    fn serialize_any<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error>;
}

struct AnyEncoding<'a, T: ?Sized>(&'a T);

impl<T: Paths + ?Sized> Serialize for AnyEncoding<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize_any(serializer)
    }
}

impl Paths for Path {
    fn serialize_any<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.to_str() {
            Some(text) => serializer.serialize_str(text),
            None => serializer.serialize_bytes(self.as_os_str().as_encoded_bytes()),
        }
    }
}

impl<T: Paths> Paths for Option<T> {
    fn serialize_any<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(AnyEncoding).serialize(serializer)
    }
}

impl<T: Paths> Paths for [T] {
    fn serialize_any<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(AnyEncoding))
    }
}

macro_rules! through_deref {
    ($([$($generics:tt)*] $pointer:ty;)*) => {$(
        impl<$($generics)*> Paths for $pointer {
            fn serialize_any<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                (**self).serialize_any(serializer)
            }
        }
    )*};
}

through_deref! {
    [] PathBuf;
    [] Cow<'_, Path>;
    [T: Paths + ?Sized] &T;
    [T: Paths + ?Sized] Box<T>;
    [T: Paths + ?Sized] std::sync::Arc<T>;
    [T: Paths] Vec<T>;
}
