//! An estimate of the memory that a result owns, from a walk over its `Serialize`. Nothing is written,
//! and text or a list of numbers costs the same to weigh at any length.

use std::{any::type_name, collections::HashSet, fmt, mem::needs_drop};

use serde::{Serialize, ser};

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
}

/// A part that fails to serialize is counted as far as it got.
pub(crate) fn weigh<T: Serialize>(value: &T) -> Size {
    let mut scale = Scale::default();
    if needs_drop::<T>() {
        scale.field(value);
    }
    // Even text has a header.
    Size { least_encoded: scale.size.least_encoded + 1, ..scale.size }
}

/// Whether a walk over a `T` is safe. It would wait for a lock that the caller may hold.
pub(crate) fn is_walkable<T>() -> bool {
    !["Mutex<", "RwLock<"].iter().any(|lock| type_name::<T>().contains(lock))
}

#[derive(Default)]
struct Scale {
    size: Size,
    depth: usize,
    seen: Option<HashSet<(usize, std::any::TypeId)>>,
}

impl Scale {
    /// The inline size that `value` seems to have, with what it owns added to the total.
    #[inline]
    fn inline<T: Serialize + ?Sized>(&mut self, value: &T) -> usize {
        if self.depth == DEEPEST {
            return 0;
        }
        self.depth += 1;
        let inline = value.serialize(&mut *self).unwrap_or(0);
        self.depth -= 1;
        inline
    }

    /// The inline size of a field. If it seems larger than it is, it points to the rest.
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> usize {
        let actual = size_of_val(value);
        if needs_drop::<T>() && self.depth >= SHARED_FROM && !self.is_new(value) {
            return actual;
        }
        let seeming = self.inline(value);
        if seeming > actual {
            self.size.heap += seeming + BLOCK;
        }
        actual
    }

    fn is_new<T: ?Sized>(&mut self, value: &T) -> bool {
        let part = (std::ptr::from_ref(value).addr(), typeid::of::<T>());
        self.seen.get_or_insert_default().insert(part)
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

    #[inline]
    fn elements(&mut self, is_table: bool) -> Elements<'_> {
        Elements { scale: self, count: 0, key: 0, widest: 0, is_table }
    }
}

/// The size of a number, if `T` is a reference to one.
#[inline]
fn number_size<T>() -> Option<usize> {
    macro_rules! among {
        ($($number:ty),*) => {
            $(if typeid::of::<T>() == typeid::of::<&$number>() {
                return Some(size_of::<$number>());
            })*
        };
    }
    among!(u8, i8, u16, i16, u32, i32, u64, i64, u128, i128, usize, isize, f32, f64, bool, char);
    None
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
        Ok(self.elements(false))
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Weighed {
        let (items, is_table) = (items.into_iter(), !is_list::<I>());
        let mut elements = self.elements(is_table);
        match (number_size::<I::Item>(), items.size_hint()) {
            (Some(size), (count, Some(most))) if count == most => {
                (elements.count, elements.widest) = (count, size);
            }
            _ => items.for_each(|item| elements.add(&item)),
        }
        elements.finish()
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Elements<'a>, Unweighed> {
        Ok(self.elements(true))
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

/// Whether a collection is a `Vec` or a slice, which has no room to spare once it is cloned.
#[inline]
fn is_list<I>() -> bool {
    let name = type_name::<I>();
    name.starts_with("&alloc::vec::") || name.starts_with("&[")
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

/// The elements of a collection. Each takes as much room as the widest, such as an enum's largest
/// variant.
struct Elements<'a> {
    scale: &'a mut Scale,
    count: usize,
    /// The size of a map's latest key.
    key: usize,
    widest: usize,
    /// A hash table or a tree keeps about as much room free as it uses.
    is_table: bool,
}

impl Elements<'_> {
    #[inline]
    fn add<T: Serialize + ?Sized>(&mut self, value: &T) {
        self.count += 1;
        self.widest = self.widest.max(self.key + self.scale.inline(value));
    }

    #[inline]
    fn finish(self) -> Weighed {
        // Padding and tags are not shown.
        let width = if self.widest > 4 { self.widest.next_multiple_of(4) } else { self.widest };
        let width = if self.is_table { 2 * (width + 1) } else { width };
        self.scale.block(self.count, self.count * width)
    }
}

impl ser::SerializeSeq for Elements<'_> {
    type Ok = usize;
    type Error = Unweighed;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unweighed> {
        self.add(value);
        Ok(())
    }

    fn end(self) -> Weighed {
        self.finish()
    }
}

impl ser::SerializeMap for Elements<'_> {
    type Ok = usize;
    type Error = Unweighed;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Unweighed> {
        self.key = self.scale.inline(key);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unweighed> {
        self.add(value);
        Ok(())
    }

    fn end(self) -> Weighed {
        self.finish()
    }
}
