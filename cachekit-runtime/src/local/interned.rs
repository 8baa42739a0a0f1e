//! Arguments that are only `Hash + Eq`, as bytes.
//!
//! Each distinct value that an entry or a call uses is kept once in the process, and named by its hash
//! and a rank that tells it from the others with that hash. Keys hold the name, so tables and flights
//! compare bytes alone, and the user's `Hash` and `Eq` run under no lock.

use std::{
    any::Any,
    borrow::Borrow,
    hash::{BuildHasher, Hash, Hasher},
    sync::{Arc, LazyLock, Weak},
};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;
use smallvec::SmallVec;

const SHARDS: usize = 32;
const BOX_BYTES: usize = 80;

type AnyValue = Value<dyn Any + Send + Sync>;

struct Value<T: ?Sized> {
    hash: u64,
    rank: u64,
    bytes: u32,
    value: T,
}

struct Listing {
    hash: u64,
    rank: u64,
    value: Weak<AnyValue>,
}

#[derive(Default)]
struct Interner {
    shards: [CachePadded<Mutex<HashTable<Listing>>>; SHARDS],
    hasher: RandomState,
}

static INTERNER: LazyLock<Interner> = LazyLock::new(Interner::default);

/// The hash table uses the low bits and the top seven.
fn shard_of(hash: u64) -> &'static Mutex<HashTable<Listing>> {
    &INTERNER.shards[(hash >> 32) as usize % SHARDS]
}

impl<T: ?Sized> Drop for Value<T> {
    fn drop(&mut self) {
        let mut shard = shard_of(self.hash).lock();
        let is_own = |listing: &Listing| (listing.hash, listing.rank) == (self.hash, self.rank);
        if let Ok(listing) = shard.find_entry(self.hash, is_own) {
            listing.remove();
        }
        if shard.len() < shard.capacity() / 8 && shard.capacity() > 64 {
            let room = 2 * shard.len();
            shard.shrink_to(room, |listing| listing.hash);
        }
    }
}

/// An argument that has a name for as long as this is kept.
#[derive(Clone)]
pub(crate) struct Interned(Arc<AnyValue>);

impl Interned {
    /// It allocates only if no equal value is in use.
    pub(crate) fn new<T>(argument: &T) -> Self
    where
        T: Hash + Eq + ToOwned<Owned: Send + Sync + 'static> + ?Sized,
    {
        let mut hasher = Counting(INTERNER.hasher.build_hasher(), 0);
        argument.hash(&mut hasher);
        let hash = hasher.finish();
        // What `Hash` shows is all that is known of the memory which it owns.
        let heap = if std::mem::needs_drop::<T::Owned>() { hasher.1 + 16 } else { 0 };
        let bytes = size_of::<Value<T::Owned>>() + 32 + 2 * size_of::<Listing>() + heap;
        let bytes = bytes.try_into().unwrap_or(u32::MAX);
        let is_equal = |Self(other): &&Self| {
            other.value.downcast_ref::<T::Owned>().is_some_and(|it| it.borrow() == argument)
        };
        let (mut compared, mut owned) = (SmallVec::<[Self; 2]>::new(), None);
        loop {
            let known = compared.len();
            let mut shard = shard_of(hash).lock();
            let mut rank = 0;
            for listing in shard.iter_hash(hash).filter(|listing| listing.hash == hash) {
                rank = rank.max(listing.rank + 1);
                if !compared[..known].iter().any(|seen| seen.0.rank == listing.rank) {
                    compared.extend(listing.value.upgrade().map(Self));
                }
            }
            if compared.len() == known
                && let Some(value) = owned.take()
            {
                let value: Arc<AnyValue> = Arc::new(Value { hash, rank, bytes, value });
                let listing = Listing { hash, rank, value: Arc::downgrade(&value) };
                shard.insert_unique(hash, listing, |listing| listing.hash);
                return Self(value);
            }
            drop(shard);
            if let Some(at) = compared[known..].iter().position(|it| is_equal(&it)) {
                return compared.swap_remove(known + at);
            }
            owned.get_or_insert_with(|| argument.to_owned());
        }
    }

    /// No other value that is in use has it.
    pub(crate) fn name(&self) -> (u64, u64) {
        (self.0.hash, self.0.rank)
    }
}

/// The interned arguments of one key, which has to keep them.
#[derive(Clone, Default)]
pub(crate) struct Pins(Option<Interned>);

impl Pins {
    pub(crate) fn new(mut arguments: impl ExactSizeIterator<Item = Interned>) -> Self {
        if arguments.len() < 2 {
            return Self(arguments.next());
        }
        // One value that holds them all, and is not listed.
        let value: Box<[_]> = arguments.collect();
        let bytes = value.iter().fold(64, |sum: u32, it| sum.saturating_add(it.0.bytes));
        Self(Some(Interned(Arc::new(Value { hash: 0, rank: u64::MAX, bytes, value }))))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// With the box that an entry keeps them in.
    #[inline]
    pub(crate) fn heap(&self) -> usize {
        self.0.as_ref().map_or(0, |Interned(value)| value.bytes as usize + BOX_BYTES)
    }
}

/// A hasher that also counts the bytes which it is given.
struct Counting<H>(H, usize);

macro_rules! numbers {
    ($($method:ident($number:ty))*) => {$(
        #[inline]
        fn $method(&mut self, number: $number) {
            self.1 += size_of::<$number>();
            self.0.$method(number);
        }
    )*};
}

impl<H: Hasher> Hasher for Counting<H> {
    numbers! { write_u8(u8) write_u16(u16) write_u32(u32) write_u64(u64) write_usize(usize) }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.1 += bytes.len();
        self.0.write(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u32);

    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write(b"all the same");
        }
    }

    #[test]
    fn values_with_one_hash_have_their_own_names_until_they_are_dropped() {
        let mut kept: Vec<_> = (0..20).map(|n| (n, Interned::new(&Colliding(n)))).collect();
        let hash = kept[0].1.name().0;
        kept.retain(|(n, _)| n % 3 != 0);
        kept.extend((20..30).map(|n| (n, Interned::new(&Colliding(n)))));
        for (n, _) in &kept {
            let name = Interned::new(&Colliding(*n)).name();
            assert!(kept.iter().all(|(other, it)| (it.name() == name) == (other == n)));
        }
        drop(kept);
        assert!(shard_of(hash).lock().find(hash, |listing| listing.hash == hash).is_none());
    }
}
