//! All that the engine does with a result whose type it does not know.

use std::{
    any::{Any, TypeId},
    sync::Arc,
    time::Duration,
};

use cachekit_backends::Error;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    codec::format::{self, Format, Payload},
    life::Life,
    local::decoded::Table,
    stats::{Count, occupancy::Occupancy},
    ticket::Ticket,
};

pub(crate) type Erased = dyn Any + Send + Sync;
pub(crate) type Boxed = Box<Erased>;

const OWN_VALUES: &str = "a function is only given values of its own result type";

pub(crate) fn unbox<V: 'static>(value: Boxed) -> V {
    *value.downcast().expect(OWN_VALUES)
}

pub(crate) fn peer<V: 'static>(value: &Erased) -> &V {
    value.downcast_ref().expect(OWN_VALUES)
}

/// A value out of some tier.
pub(crate) struct Found {
    pub(crate) value: Boxed,
    pub(crate) life: Life,
    pub(crate) ticket: Ticket,
    /// The kind of hit that serving it is.
    pub(crate) source: Count,
}

/// A decoded value, and the memory that it owns.
type Weighed<T> = Result<(T, usize), Error>;

/// The functions of `format`, for one result type.
#[derive(Clone, Copy)]
pub(crate) struct Codec {
    pub(crate) encode: fn(&Erased, Format, usize) -> Weighed<Payload>,
    pub(crate) decode_checked: fn(&Payload, usize) -> Weighed<Boxed>,
    pub(crate) decode: fn(Format, &[u8]) -> Result<Boxed, Error>,
}

impl Codec {
    pub(crate) fn of<V: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self {
            encode: |value, to, limit| format::encode::<V, V>(peer::<V>(value), to, limit),
            decode_checked: |payload, limit| {
                format::decode_checked::<V>(payload, limit)
                    .map(|(value, heap)| (Box::new(value) as Boxed, heap))
            },
            decode: |from, bytes| {
                format::decode::<V>(from, bytes).map(|value| Box::new(value) as Boxed)
            },
        }
    }
}

/// What a function's options make of a result.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Verdict {
    /// Store it for the function's TTL.
    Usual,
    /// Store it for this long. Zero stores nothing.
    For(Duration),
}

/// One of `cache_if`, `none_ttl` and `ttl_from`. The first that is not `Usual` decides.
pub(crate) type Rule<V> = Box<dyn Fn(&V) -> Verdict + Send + Sync>;

pub(crate) trait Values: Send + Sync {
    fn result_type(&self) -> TypeId;
    fn copy(&self, value: &Erased) -> Boxed;
    fn judge(&self, value: &Erased) -> Verdict;
    /// The decoded result for `arguments`, however old.
    fn recall(&self, arguments: &[u8]) -> Option<Found>;
    fn remember(&self, arguments: &[u8], found: &Found, heap: usize);
    /// Whether the caller, which has yet to decode `found`, will count it.
    fn defer_count(&self, _found: &mut Found) -> bool {
        false
    }
    /// Of the decoded results.
    fn occupancy(&self) -> Occupancy {
        Occupancy::default()
    }
}

pub(crate) struct Typed<V> {
    pub(crate) table: Arc<Table<V>>,
    pub(crate) rules: Vec<Rule<V>>,
}

impl<V: Clone + Send + Sync + 'static> Values for Typed<V> {
    fn result_type(&self) -> TypeId {
        TypeId::of::<V>()
    }

    fn copy(&self, value: &Erased) -> Boxed {
        Box::new(peer::<V>(value).clone())
    }

    fn judge(&self, value: &Erased) -> Verdict {
        let mut verdicts = self.rules.iter().map(|rule| rule(peer(value)));
        verdicts.find(|verdict| !matches!(verdict, Verdict::Usual)).unwrap_or(Verdict::Usual)
    }

    fn recall(&self, arguments: &[u8]) -> Option<Found> {
        self.table.get(arguments, |value, terms| Found {
            value: Box::new(value.clone()),
            life: terms.life,
            ticket: terms.ticket.clone(),
            source: Count::DecodedHit,
        })
    }

    fn occupancy(&self) -> Occupancy {
        self.table.occupancy()
    }

    fn remember(&self, arguments: &[u8], found: &Found, heap: usize) {
        self.table.insert(
            arguments,
            || peer::<V>(&*found.value).clone(),
            found.life,
            &found.ticket,
            heap,
        );
    }
}
