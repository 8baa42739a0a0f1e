//! What the expansion tells the runtime about one call.

use std::{fmt, hash::Hash, time::Duration};

use cachekit_backends::Error;
use serde::Serialize;
use smallvec::SmallVec;

use super::identity::unique_type_name;
use crate::{
    codec::{
        buffer::INLINE,
        canonical::{Encoder, Refusal},
        interop::writer::Arguments,
    },
    engine::request::Particulars,
    local::interned::{Interned, Pins},
};

/// Starts the name of an interned argument. No item of the canonical encoding does.
const INTERNED: u8 = 200;

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "needs `Serialize`",
    note = "derive `serde::Serialize` for it; or use `#[cache::local]`, which also takes `Hash + Eq + Clone`; or, if the result does not depend on it, leave it out with `skip(..)`; or give the key with `key = ..`"
)]
pub trait KeyPart {
    fn add_to(&self, key: &mut Key);
    fn add_to_interop(&self, arguments: &mut Arguments);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> KeyPart for T {
    #[inline(always)]
    fn add_to(&self, key: &mut Key) {
        if key.refusal.is_none() {
            key.refusal = key.encoder.push(self).err();
        }
    }

    fn add_to_interop(&self, arguments: &mut Arguments) {
        arguments.push(self);
    }
}

#[inline(always)]
pub fn add_to_key<T: KeyPart + ?Sized>(key: &mut Key, part: &T) {
    part.add_to(key);
}

pub fn add_to_interop_key<T: KeyPart + ?Sized>(arguments: &mut Arguments, part: &T) {
    part.add_to_interop(arguments);
}

/// Any kind of `self` as `&Self`, by coercion.
#[inline(always)]
pub fn receiver<T: ?Sized>(receiver: &T) -> &T {
    receiver
}

/// A call's key arguments, encoded.
pub struct Key {
    encoder: Encoder,
    refusal: Option<Refusal>,
    interned: SmallVec<[Interned; 4]>,
}

impl Key {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { encoder: Encoder::for_key(), refusal: None, interned: SmallVec::new() }
    }

    /// Adds an argument that is told from others by `Eq`.
    pub(crate) fn add_compared<T>(&mut self, argument: &T)
    where
        T: Hash + Eq + ToOwned<Owned: Send + Sync + 'static> + ?Sized,
    {
        let interned = Interned::new(argument);
        let (hash, rank) = interned.name();
        self.encoder.push_encoded(&[INTERNED]);
        self.encoder.push_encoded(&hash.to_le_bytes());
        self.encoder.push_encoded(&rank.to_le_bytes());
        self.interned.push(interned);
    }

    /// The decoded results go by the very bytes that are hashed, so they agree with L2 on which calls
    /// are the same.
    pub fn interop(&mut self, write: impl FnOnce(&mut Arguments)) {
        let mut arguments = Arguments::new();
        write(&mut arguments);
        self.refusal = arguments.finish().map(|bytes| self.encoder.push_encoded(&bytes)).err();
    }

    /// For an `impl Trait` argument, whose type is a generic parameter with no name.
    pub fn add_type_of<T: ?Sized>(&mut self, _: &T) {
        match std::any::type_name::<T>() {
            name if name.contains("{{") => unique_type_name::<T>().add_to(self),
            name => name.add_to(self),
        }
    }

    /// `None` if an argument was refused.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        self.refusal.is_none().then(|| self.encoder.bytes())
    }

    /// Whether a key whose [`bytes`](Self::bytes) had this `length` owns nothing, which the compiler
    /// cannot see.
    #[inline(always)]
    pub(crate) fn is_inline(&self, length: usize) -> bool {
        length <= INLINE && self.interned.is_empty()
    }

    pub(crate) fn checked(&mut self) -> Result<&[u8], Error> {
        self.refusal.take().map_or(Ok(self.encoder.bytes()), |refusal| Err(refusal.into()))
    }
}

/// What is only worked out once the decoded results have missed.
#[derive(Default)]
pub struct Details(pub(crate) Particulars);

impl Details {
    #[inline(always)]
    pub(crate) fn take_pins(&mut self, key: &mut Key) {
        if !key.interned.is_empty() {
            self.0.pins = Pins::new(key.interned.drain(..));
        }
    }

    pub fn tag(&mut self, tag: fmt::Arguments<'_>) {
        self.0.tags.push(tag.to_string());
    }

    pub fn ttl(&mut self, ttl: Duration) {
        self.0.ttl = Some(ttl);
    }

    /// The tenant is part of the key too, which is where a refusal of it shows.
    pub fn tenant(&mut self, write: impl FnOnce(&mut Key)) {
        let mut key = Key::new();
        write(&mut key);
        self.0.tenant = key.checked().unwrap_or_default().to_vec();
    }
}
