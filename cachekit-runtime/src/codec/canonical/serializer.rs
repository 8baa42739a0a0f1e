//! Serde's data model, mapped onto the canonical encoding.

use std::any::type_name;

use serde::{Serialize, ser};

use super::{Container, Encoder, HANDLE, Refusal, Tag, Written};

/// Whether a collection of this type iterates in an order that differs between equal values.
pub(crate) fn is_hash_set(collection: &str) -> bool {
    let path = collection.split('<').next().unwrap_or(collection);
    path.ends_with("HashSet") || path.contains("::hash::set::") || path.contains("hashbrown::set::")
}

macro_rules! numbers {
    ($($method:ident($number:ty) => $tag:ident,)*) => {$(
        #[inline(always)]
        fn $method(self, value: $number) -> Written {
            self.scalar(Tag::$tag, &value.to_le_bytes())
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = Refusal;
    type SerializeSeq = Container<'a>;
    type SerializeTuple = Container<'a>;
    type SerializeTupleStruct = Container<'a>;
    type SerializeTupleVariant = Container<'a>;
    type SerializeMap = Container<'a>;
    type SerializeStruct = Container<'a>;
    type SerializeStructVariant = Container<'a>;

    numbers! {
        serialize_i8(i8) => I8, serialize_i16(i16) => I16, serialize_i32(i32) => I32,
        serialize_i64(i64) => I64, serialize_i128(i128) => I128,
        serialize_u8(u8) => U8, serialize_u16(u16) => U16, serialize_u32(u32) => U32,
        serialize_u64(u64) => U64, serialize_u128(u128) => U128,
        serialize_f32(f32) => F32, serialize_f64(f64) => F64,
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Written {
        self.scalar(Tag::Bool, &[value.into()])
    }

    #[inline]
    fn serialize_char(self, value: char) -> Written {
        self.scalar(Tag::Char, &u32::from(value).to_le_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Written {
        self.owned_text(Tag::Str, value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Written {
        self.owned_text(Tag::Bytes, value)
    }

    #[inline]
    fn serialize_none(self) -> Written {
        self.weigh(HANDLE);
        self.scalar(Tag::None, &[])
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        self.scalar(Tag::Some, &[])?;
        self.wrapped(value)
    }

    #[inline]
    fn serialize_unit(self) -> Written {
        self.scalar(Tag::Unit, &[])
    }

    fn serialize_unit_struct(self, name: &'static str) -> Written {
        self.serialize_newtype_struct(name, &())
    }

    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &'static str) -> Written {
        self.variant(name, variant)?;
        self.serialize_unit()
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Written {
        self.text(Tag::Named, name.as_bytes())?;
        self.wrapped(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        value: &T,
    ) -> Written {
        let mut fields = self.serialize_tuple_variant(name, index, variant, 1)?;
        fields.item(value)?;
        fields.close()
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Container<'a>, Refusal> {
        self.open(Tag::Seq)
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Written {
        let mut elements =
            self.open(if is_hash_set(type_name::<I>()) { Tag::Set } else { Tag::Seq })?;
        items.into_iter().try_for_each(|item| elements.element(&item))?;
        elements.close()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Container<'a>, Refusal> {
        self.open(Tag::Tuple)
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        _: usize,
    ) -> Result<Container<'a>, Refusal> {
        self.text(Tag::Named, name.as_bytes())?;
        self.open(Tag::Tuple)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'a>, Refusal> {
        self.variant(name, variant)?;
        self.open(Tag::Tuple)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Container<'a>, Refusal> {
        self.open(Tag::Map)
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Container<'a>, Refusal> {
        self.text(Tag::Named, name.as_bytes())?;
        self.open(Tag::Struct)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'a>, Refusal> {
        self.variant(name, variant)?;
        self.open(Tag::Struct)
    }

    /// The compact forms of addresses, UUIDs and the like are cheaper, and need no allocation.
    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! containers {
    ($($kind:ident { $($method:ident($($name:ident)?) => $write:ident),* } $($skip:ident)?;)*) => {$(
        impl ser::$kind for Container<'_> {
            type Ok = ();
            type Error = Refusal;

            $(#[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Written {
                self.$write($($name,)? value)
            })*

            $(fn $skip(&mut self, name: &'static str) -> Written {
                self.encoder.text(Tag::Skipped, name.as_bytes())
            })?

            #[inline]
            fn end(self) -> Written {
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq { serialize_element() => element };
    SerializeTuple { serialize_element() => item };
    SerializeTupleStruct { serialize_field() => item };
    SerializeTupleVariant { serialize_field() => item };
    SerializeMap { serialize_key() => element, serialize_value() => item };
    SerializeStruct { serialize_field(name) => field } skip_field;
    SerializeStructVariant { serialize_field(name) => field } skip_field;
}
