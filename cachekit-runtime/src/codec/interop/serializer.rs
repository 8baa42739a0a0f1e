//! Serde's data model, mapped onto that of interop/v1.

use std::{
    any::type_name,
    fmt::{Display, Write},
};

use rmp::{Marker, encode};
use serde::{Serialize, ser};

use super::{
    time::Temporal,
    writer::{Container, Layout, Profile, Writer, Written, unfit, wrote},
};
use crate::codec::{
    canonical::Refusal,
    order::{is_hash_set, keeps_order},
};

type Opened<'a> = Result<Container<'a>, Refusal>;

fn is_set(collection: &str) -> bool {
    is_hash_set(collection)
        || collection.split('<').next().is_some_and(|path| path.ends_with("::BTreeSet"))
}

macro_rules! numbers {
    ($write:ident: $($method:ident($number:ty)),*) => {$(
        fn $method(self, value: $number) -> Written {
            self.$write(value)
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Writer {
    type Ok = ();
    type Error = Refusal;
    type SerializeSeq = Container<'a>;
    type SerializeTuple = Container<'a>;
    type SerializeTupleStruct = Container<'a>;
    type SerializeTupleVariant = Container<'a>;
    type SerializeMap = Container<'a>;
    type SerializeStruct = Container<'a>;
    type SerializeStructVariant = Container<'a>;

    numbers! { integer:
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_i128(i128), serialize_u128(u128)
    }
    numbers! { float: serialize_f64(f64) }

    fn serialize_f32(self, value: f32) -> Written {
        self.float(value.into())
    }

    fn serialize_bool(self, value: bool) -> Written {
        wrote(encode::write_bool(&mut self.bytes, value))
    }

    fn serialize_char(self, value: char) -> Written {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Written {
        self.make_room(value.len())?;
        wrote(encode::write_str(&mut self.bytes, value))
    }

    /// The type of `value` tells chrono's times from strings that only look like them.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Written {
        let mut text = String::new();
        write!(text, "{value}").map_err(|_| unfit("a value whose `Display` fails"))?;
        match Temporal::of_chrono(type_name::<T>()) {
            Some(kind) => self.temporal(kind, &text),
            None => self.serialize_str(&text),
        }
    }

    fn serialize_bytes(self, value: &[u8]) -> Written {
        self.make_room(value.len())?;
        wrote(encode::write_bin(&mut self.bytes, value))
    }

    fn serialize_none(self) -> Written {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        let start = self.bytes.len();
        self.wrapped(value)?;
        if self.bytes[start..] == [Marker::Null.to_u8()] {
            return Err(unfit("a `Some` that would be written as `None` is"));
        }
        Ok(())
    }

    fn serialize_unit(self) -> Written {
        wrote(encode::write_nil(&mut self.bytes))
    }

    fn serialize_unit_struct(self, _: &'static str) -> Written {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Written {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Written {
        self.wrapped(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Written {
        self.variant(variant, value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Opened<'a> {
        self.open(Layout::Array)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Written {
        let sorted = self.profile == Profile::Arguments && is_set(type_name::<I>());
        let mut elements = self.open(if sorted { Layout::Set } else { Layout::Array })?;
        elements.ordered = sorted && keeps_order(type_name::<I>());
        items.into_iter().try_for_each(|item| elements.element(&item))?;
        elements.close()
    }

    fn serialize_tuple(self, _: usize) -> Opened<'a> {
        self.open(Layout::Array)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Opened<'a> {
        self.open(Layout::Array)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Opened<'a> {
        self.open_in(Some(variant), Layout::Array)
    }

    fn serialize_map(self, _: Option<usize>) -> Opened<'a> {
        let owner = self.type_name;
        let mut pairs = self.open(Layout::Map)?;
        pairs.ordered = keeps_order(owner);
        Ok(pairs)
    }

    fn collect_map<K: Serialize, V: Serialize, I>(self, items: I) -> Written
    where
        I: IntoIterator<Item = (K, V)>,
    {
        let mut pairs = self.open(Layout::Map)?;
        pairs.ordered = keeps_order(type_name::<I::IntoIter>());
        for (key, value) in items {
            pairs.element(&key)?;
            pairs.item(&value)?;
        }
        pairs.close()
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Opened<'a> {
        let mut fields = self.open(Layout::Map)?;
        fields.is_time = name == "SystemTime";
        Ok(fields)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Opened<'a> {
        self.open_in(Some(variant), Layout::Map)
    }

    /// A UUID is then its lower-case text.
    fn is_human_readable(&self) -> bool {
        true
    }
}

macro_rules! containers {
    ($($kind:ident { $($method:ident($($name:ident)?) => $write:ident),* })*) => {$(
        impl ser::$kind for Container<'_> {
            type Ok = ();
            type Error = Refusal;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Written {
                self.$write($($name,)? value)
            })*

            fn end(self) -> Written {
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq { serialize_element() => element }
    SerializeTuple { serialize_element() => element }
    SerializeTupleStruct { serialize_field() => element }
    SerializeTupleVariant { serialize_field() => element }
    SerializeMap { serialize_key() => element, serialize_value() => item }
    SerializeStruct { serialize_field(name) => field }
    SerializeStructVariant { serialize_field(name) => field }
}
