//! An estimate of the memory that a result owns, from a walk over its `Serialize`. Nothing is written,
//! and text or a list of numbers costs the same to weigh at any length.

mod elements;

use std::{any::type_name, collections::HashSet, fmt, mem::needs_drop};

use serde::{Serialize, ser};

use self::elements::{Elements, Layout};

/// How many results of unknown size are kept.
pub(crate) const UNWEIGHED_RESULTS: usize = 10_000;
/// What the allocator adds to a block.
const BLOCK: usize = 16;
/// The inline size of a string or a collection.
const HANDLE: usize = 24;
/// What lies deeper is not counted, so that a long linked list cannot overflow the stack.
const DEEPEST: usize = 96;
/// From this depth on, a part is counted once however many `Arc`s lead to it. Otherwise a graph would
/// take exponential time.
const SHARED_FROM: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Size {
    /// The memory that it owns.
    pub(crate) heap: usize,
    /// Any format needs this many bytes for it.
    pub(crate) least_encoded: usize,
    /// Whether a part could not be weighed.
    pub(crate) is_partial: bool,
}

impl Size {
    pub(crate) const UNKNOWN: Self = Self { heap: 0, least_encoded: 0, is_partial: true };
}

#[inline(never)]
pub(crate) fn weigh<T: Serialize>(value: &T) -> Size {
    // In a frame of its own, so that all temporaries are on the stack above `scale`.
    #[inline(never)]
    fn walk<T: Serialize>(scale: &mut Scale, value: &T) {
        scale.field(value);
    }
    let mut scale = Scale::default();
    if needs_drop::<T>() {
        walk(&mut scale, value);
    }
    // Even text has a header.
    Size { least_encoded: scale.size.least_encoded + 1, ..scale.size }
}

/// Whether a walk over a `T` would wait for a lock, which the caller may hold.
#[inline]
pub(crate) fn holds_lock<T: ?Sized>() -> bool {
    let name = type_name::<T>();
    name.ends_with(['>', ')', ']']) && (name.contains("Mutex<") || name.contains("RwLock<"))
}

#[derive(Default)]
struct Scale {
    size: Size,
    depth: usize,
    /// How many have been weighed.
    parts: usize,
    seen: Option<HashSet<(usize, std::any::TypeId), foldhash::fast::RandomState>>,
}

impl Scale {
    /// The inline size that `value` seems to have, with what it owns added to the total.
    #[inline]
    fn inline<T: Serialize + ?Sized>(&mut self, value: &T) -> usize {
        if self.depth == DEEPEST {
            return self.give_up();
        }
        self.parts += 1;
        self.depth += 1;
        let inline = value.serialize(&mut *self).unwrap_or_else(|_| self.give_up());
        self.depth -= 1;
        inline
    }

    fn give_up(&mut self) -> usize {
        self.size.is_partial = true;
        0
    }

    /// The inline size of a field. If it seems larger than it is, it points to the rest.
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> usize {
        let (actual, address) = (size_of_val(value), std::ptr::from_ref(value).addr());
        let is_sized = size_of::<&T>() == size_of::<usize>();
        if !is_sized || self.is_temporary(address) {
            return if holds_lock::<T>() { self.give_up() } else { self.inline(value) };
        }
        // With nothing to drop it owns nothing, though it may point to static data.
        if !needs_drop::<T>() || self.depth >= SHARED_FROM && !self.is_new::<T>(address) {
            return actual;
        }
        let seeming = if holds_lock::<T>() { self.give_up() } else { self.inline(value) };
        if seeming > actual {
            self.size.heap += seeming + BLOCK;
        }
        actual
    }

    /// Whether something is on the stack of this walk. Then a `Serialize` has made it, and it only
    /// stands for a part of the result.
    #[inline(never)]
    fn is_temporary(&self, address: usize) -> bool {
        let top = std::ptr::from_ref(&address).addr();
        (top..std::ptr::from_ref(self).addr()).contains(&address)
    }

    fn is_new<T: ?Sized>(&mut self, address: usize) -> bool {
        self.seen.get_or_insert_default().insert((address, typeid::of::<T>()))
    }

    #[inline]
    fn block(&mut self, items: usize, bytes: usize) -> Weighed {
        self.size.least_encoded += items;
        self.size.heap += if bytes == 0 { 0 } else { bytes.max(BLOCK) + BLOCK };
        Ok(HANDLE)
    }

    #[inline]
    fn parts(&mut self) -> Result<Parts<'_>, Unweighed> {
        Ok(Parts { scale: self, inline: 0 })
    }
}

#[derive(Debug)]
struct Unweighed;

type Weighed = Result<usize, Unweighed>;

impl fmt::Display for Unweighed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("its `Serialize` failed")
    }
}

impl std::error::Error for Unweighed {}

impl ser::Error for Unweighed {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

macro_rules! scalars {
    ($($method:ident($scalar:ty))*) => {$(
        #[inline]
        fn $method(self, _: $scalar) -> Weighed {
            Ok(size_of::<$scalar>())
        }
    )*};
}

type Name = &'static str;

/// Each method gives the inline size that its item seems to have.
impl<'a> ser::Serializer for &'a mut Scale {
    type Ok = usize;
    type Error = Unweighed;
    type SerializeSeq = Elements<'a>;
    type SerializeMap = Elements<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    scalars! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_f32(f32) serialize_f64(f64) serialize_bool(bool) serialize_char(char)
    }

    #[inline]
    fn serialize_str(self, text: &str) -> Weighed {
        self.block(text.len(), text.len())
    }

    #[inline]
    fn serialize_bytes(self, bytes: &[u8]) -> Weighed {
        self.block(bytes.len(), bytes.len())
    }

    fn serialize_none(self) -> Weighed {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Weighed {
        Ok(self.field(value))
    }

    fn serialize_unit(self) -> Weighed {
        Ok(0)
    }

    fn serialize_unit_struct(self, _: Name) -> Weighed {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: Name, _: u32, _: Name) -> Weighed {
        Ok(1)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Weighed {
        Ok(self.field(value))
    }

    #[inline]
    fn serialize_newtype_variant<T>(self, _: Name, _: u32, _: Name, value: &T) -> Weighed
    where
        T: Serialize + ?Sized,
    {
        Ok(self.field(value))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Elements<'a>, Unweighed> {
        Ok(Elements::new(self, Layout::List))
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Weighed {
        Elements::new(self, Layout::of::<I>()).of_seq(items.into_iter())
    }

    #[inline]
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        pairs: I,
    ) -> Weighed {
        Elements::new(self, Layout::of::<I>()).of_map(pairs.into_iter())
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Elements<'a>, Unweighed> {
        Ok(Elements::new(self, Layout::Unknown))
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Parts<'a>, Unweighed> {
        self.parts()
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Parts<'a>, Unweighed> {
        self.parts()
    }

    fn serialize_tuple_variant(
        self,
        _: Name,
        _: u32,
        _: Name,
        _: usize,
    ) -> Result<Parts<'a>, Unweighed> {
        self.parts()
    }

    #[inline]
    fn serialize_struct(self, _: Name, _: usize) -> Result<Parts<'a>, Unweighed> {
        self.parts()
    }

    fn serialize_struct_variant(
        self,
        _: Name,
        _: u32,
        _: Name,
        _: usize,
    ) -> Result<Parts<'a>, Unweighed> {
        self.parts()
    }

    /// The compact forms are nearer to what is in memory, and need no allocation.
    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The fields of a struct, a tuple or a variant.
struct Parts<'a> {
    scale: &'a mut Scale,
    inline: usize,
}

macro_rules! parts {
    ($($kind:ident::$method:ident($($name:ty)?))*) => {$(
        impl ser::$kind for Parts<'_> {
            type Ok = usize;
            type Error = Unweighed;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Unweighed> {
                self.inline += self.scale.field(value);
                Ok(())
            }

            #[inline]
            fn end(self) -> Weighed {
                Ok(self.inline)
            }
        }
    )*};
}

parts! {
    SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field()
    SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(Name)
    SerializeStructVariant::serialize_field(Name)
}
