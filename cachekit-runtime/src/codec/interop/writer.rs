//! MessagePack in its canonical form: shortest widths, and maps sorted by their keys.

use std::any::type_name;

use cachekit_backends::{Error, ErrorKind};
use rmp::{Marker, decode, encode};
use serde::Serialize;

use crate::{
    codec::canonical::{Refusal, WRAPPERS, refuse},
    limits,
};

pub(super) type Written = Result<(), Refusal>;

/// What the bytes are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Profile {
    /// Equal numbers and equal instants have one form, whatever their types.
    Arguments,
    Value,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    Array,
    Set,
    Map,
}

pub(super) fn unfit(what: &str) -> Refusal {
    refuse(Error::new(ErrorKind::Encoding, format!("interop cannot carry {what}")))
}

/// For `rmp`'s writers, which cannot fail on a `Vec`.
pub(super) fn wrote<T, E>(outcome: Result<T, E>) -> Written {
    outcome.map(drop).map_err(|_| unfit("it"))
}

pub(super) struct Writer {
    pub(super) bytes: Vec<u8>,
    pub(super) profile: Profile,
    /// The type of the value that was begun last.
    pub(super) type_name: &'static str,
    limit: usize,
    depth: usize,
    wrappers: usize,
}

impl Writer {
    pub(super) fn new(profile: Profile, limit: usize) -> Self {
        Self { bytes: Vec::with_capacity(64), profile, type_name: "", limit, depth: 0, wrappers: 0 }
    }

    fn write<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        self.type_name = type_name::<T>();
        value.serialize(self)
    }

    pub(super) fn make_room(&self, bytes: usize) -> Written {
        if self.bytes.len() + bytes > self.limit {
            return Err(refuse(limits::too_large(self.limit)));
        }
        Ok(())
    }

    pub(super) fn integer(&mut self, number: impl TryInto<u64> + TryInto<i64> + Copy) -> Written {
        match (number.try_into(), number.try_into()) {
            (Ok(unsigned), _) => wrote(encode::write_uint(&mut self.bytes, unsigned)),
            (_, Ok(signed)) => wrote(encode::write_sint(&mut self.bytes, signed)),
            _ => Err(unfit("an integer outside 64 bits")),
        }
    }

    pub(super) fn float(&mut self, number: f64) -> Written {
        // `u64::MAX` rounds up to 2^64, which the range leaves out.
        let is_integer =
            number.fract() == 0.0 && (i64::MIN as f64..u64::MAX as f64).contains(&number);
        if !number.is_finite() {
            Err(unfit("NaN or an infinity"))
        } else if is_integer && self.profile == Profile::Arguments {
            self.integer(number as i128)
        } else {
            wrote(encode::write_f64(&mut self.bytes, number))
        }
    }

    pub(super) fn wrapped<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        if self.wrappers == WRAPPERS {
            return Err(refuse(limits::too_deep()));
        }
        self.wrappers += 1;
        self.write(value)?;
        self.wrappers -= 1;
        Ok(())
    }

    pub(super) fn open(&mut self, layout: Layout) -> Result<Container<'_>, Refusal> {
        self.open_in(None, layout)
    }

    /// With a `variant`, the container is the one value of a map, under that name.
    pub(super) fn open_in(
        &mut self,
        variant: Option<&str>,
        layout: Layout,
    ) -> Result<Container<'_>, Refusal> {
        let outer_depth = self.depth;
        if let Some(variant) = variant {
            self.begin_variant(variant)?;
        }
        self.descend()?;
        let (start, starts) = (self.bytes.len(), Vec::new());
        Ok(Container {
            writer: self,
            layout,
            start,
            starts,
            len: 0,
            outer_depth,
            is_time: false,
            ordered: false,
        })
    }

    pub(super) fn variant<T: Serialize + ?Sized>(&mut self, variant: &str, value: &T) -> Written {
        self.begin_variant(variant)?;
        self.write(value)?;
        self.depth -= 1;
        Ok(())
    }

    fn begin_variant(&mut self, variant: &str) -> Written {
        self.descend()?;
        self.bytes.push(Marker::FixMap(1).to_u8());
        variant.serialize(self)
    }

    fn descend(&mut self) -> Written {
        self.depth += 1;
        if self.depth > limits::NESTING { Err(refuse(limits::too_deep())) } else { Ok(()) }
    }

    /// Puts a head in front of all from `start` on. Serde does not always know a length beforehand.
    fn insert_head(&mut self, start: usize, layout: Layout, len: usize) -> Written {
        // Each element takes a byte, so the limit on size keeps this cast exact.
        let (end, len) = (self.bytes.len(), len as u32);
        match layout {
            Layout::Map => wrote(encode::write_map_len(&mut self.bytes, len)),
            Layout::Array | Layout::Set => wrote(encode::write_array_len(&mut self.bytes, len)),
        }?;
        let head = self.bytes.len() - end;
        self.bytes[start..].rotate_right(head);
        self.make_room(0)
    }
}

pub(super) struct Container<'a> {
    writer: &'a mut Writer,
    layout: Layout,
    start: usize,
    /// Where each element or pair starts, if they have to be sorted.
    starts: Vec<usize>,
    len: usize,
    outer_depth: usize,
    /// Whether these are the fields of a `SystemTime`.
    pub(super) is_time: bool,
    /// Whether the order that sorting would lose is part of the value.
    pub(super) ordered: bool,
}

impl Container<'_> {
    pub(super) fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        self.writer.make_room(1)?;
        self.writer.write(value)
    }

    pub(super) fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        if self.layout != Layout::Array {
            self.starts.push(self.writer.bytes.len());
        }
        self.len += 1;
        self.item(value)
    }

    pub(super) fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Written {
        self.element(name)?;
        self.item(value)
    }

    pub(super) fn close(mut self) -> Written {
        if self.layout != Layout::Array {
            self.sort()?;
        }
        self.writer.depth = self.outer_depth;
        self.writer.insert_head(self.start, self.layout, self.len)?;
        if self.is_time { self.writer.rewrite_system_time(self.start) } else { Ok(()) }
    }

    fn sort(&mut self) -> Written {
        let bytes = &mut self.writer.bytes;
        let ends = self.starts.iter().skip(1).copied().chain([bytes.len()]);
        let ranked = self.starts.iter().zip(ends).map(|(&from, to)| {
            let element = &bytes[from..to];
            // A key sorts by its text, not by the length in front of that.
            let rank = if self.layout == Layout::Map { text(element)?.0 } else { element };
            Some((rank, element))
        });
        let mut ranked: Vec<_> =
            ranked.collect::<Option<_>>().ok_or_else(|| unfit("a map key that is not text"))?;
        if self.ordered && self.writer.profile == Profile::Arguments && !ranked.is_sorted() {
            return Err(unfit(
                "the order of a map or set in a key; sort it, or use a `BTreeMap` or `BTreeSet`",
            ));
        }
        ranked.sort_unstable();
        ranked.dedup_by_key(|(rank, _)| *rank);
        if self.layout == Layout::Map && ranked.len() < self.len {
            return Err(unfit("a map that has a key twice"));
        }
        self.len = ranked.len();
        let sorted = ranked.into_iter().map(|(_, element)| element).collect::<Vec<_>>().concat();
        bytes.truncate(self.start);
        bytes.extend(sorted);
        Ok(())
    }
}

/// The string at the start of `bytes`, and what follows it.
pub(super) fn text(mut bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let len = decode::read_str_len(&mut bytes).ok()?;
    bytes.split_at_checked(len as usize)
}

/// The array of a call's key arguments.
#[allow(missing_debug_implementations, reason = "only the expansion sees it")]
pub struct Arguments {
    writer: Writer,
    /// How many there are so far.
    len: Result<usize, Refusal>,
}

impl Arguments {
    pub(crate) fn new() -> Self {
        Self { writer: Writer::new(Profile::Arguments, limits::KEY_BYTES), len: Ok(0) }
    }

    pub(crate) fn push<T: Serialize + ?Sized>(&mut self, argument: &T) {
        if let Ok(len) = self.len {
            self.len = self.writer.write(argument).map(|()| len + 1);
        }
    }

    pub(crate) fn finish(mut self) -> Result<Vec<u8>, Refusal> {
        self.writer.insert_head(0, Layout::Array, self.len?)?;
        Ok(self.writer.bytes)
    }
}
