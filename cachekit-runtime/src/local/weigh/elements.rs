//! The weight of a collection.

use std::any::type_name;

use serde::{Serialize, ser};

use super::{BLOCK, Scale, Unweighed, Weighed, holds_lock};

/// Past this many parts, a collection is counted once however many `Arc`s lead to it.
const MANY_PARTS: usize = 10_000;
/// The elements that a node of a `BTreeMap` has room for.
const NODE: usize = 11;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// A `Vec` or a slice, which has no room to spare once it is cloned.
    List,
    HashTable,
    Tree,
    Unknown,
}

impl Layout {
    #[inline]
    pub(super) fn of<I>() -> Self {
        match type_name::<I>() {
            name if name.starts_with("&alloc::vec::") || name.starts_with("&[") => Self::List,
            name if name.starts_with("&alloc::collections::vec_deque::") => Self::List,
            name if name.starts_with("&alloc::collections::btree::") => Self::Tree,
            name if name.starts_with("&std::collections::hash::") => Self::HashTable,
            _ => Self::Unknown,
        }
    }
}

/// Where `item` points to, if it is a reference.
#[inline]
fn target<T>(item: &T) -> Option<usize> {
    let is_reference = size_of::<T>() == size_of::<usize>() && type_name::<T>().starts_with('&');
    // SAFETY: a reference of that size is an address, all of it initialized, and it is only compared.
    // serde shows neither an element's type nor its size. Without the distance between elements, results
    // like `vec![None::<u64>; 10_000]` took 38 times the `memory` that was set.
    #[allow(unsafe_code)]
    is_reference.then(|| unsafe { std::mem::transmute_copy::<T, *const ()>(item) }.addr())
}

/// Whether `T` is a `Box` or an `Arc`, or a reference to one.
#[inline]
fn is_pointer<T: ?Sized>() -> bool {
    let name = type_name::<T>();
    let name = name.strip_prefix('&').unwrap_or(name);
    name.starts_with("alloc::boxed::Box<") || name.starts_with("alloc::sync::Arc<")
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

/// Each element takes as much room as the widest, such as an enum's largest variant.
pub(super) struct Elements<'a> {
    scale: &'a mut Scale,
    layout: Layout,
    count: usize,
    /// The size of a map's latest key.
    key: usize,
    widest: usize,
    /// The address of the latest element, and the least distance between two.
    latest: usize,
    stride: usize,
}

impl<'a> Elements<'a> {
    #[inline]
    pub(super) fn new(scale: &'a mut Scale, layout: Layout) -> Self {
        Self { scale, layout, count: 0, key: 0, widest: 0, latest: 0, stride: usize::MAX }
    }

    #[inline]
    pub(super) fn of_seq<T: Serialize>(mut self, items: impl Iterator<Item = T>) -> Weighed {
        match (number_size::<T>(), items.size_hint()) {
            (Some(size), (count, Some(most))) if count == most => {
                (self.count, self.widest) = (count, size);
            }
            _ if holds_lock::<T>() => return Ok(self.scale.give_up()),
            _ => {
                for item in items {
                    if !self.note_place(&item) {
                        break;
                    }
                    self.add(&item);
                }
            }
        }
        self.finish()
    }

    #[inline]
    pub(super) fn of_map<K: Serialize, V: Serialize>(
        mut self,
        pairs: impl Iterator<Item = (K, V)>,
    ) -> Weighed {
        if holds_lock::<(K, V)>() {
            return Ok(self.scale.give_up());
        }
        for (key, value) in pairs {
            if !self.note_place(&value) {
                break;
            }
            self.key = self.width(&key);
            self.add(&value);
        }
        self.finish()
    }

    /// `false` if the collection has been counted before.
    #[inline]
    fn note_place<T>(&mut self, item: &T) -> bool {
        let Some(address) = target(item).filter(|_| self.layout != Layout::Unknown) else {
            return true;
        };
        if self.count > 0 {
            self.stride = self.stride.min(address.abs_diff(self.latest));
        }
        self.latest = address;
        self.count > 0 || self.scale.parts < MANY_PARTS || self.scale.is_new::<T>(address)
    }

    #[inline]
    fn width<T: Serialize + ?Sized>(&mut self, value: &T) -> usize {
        let seeming = self.scale.inline(value);
        if !is_pointer::<T>() {
            return seeming;
        }
        self.scale.size.heap += seeming.max(BLOCK) + BLOCK;
        size_of::<usize>()
    }

    #[inline]
    fn add<T: Serialize + ?Sized>(&mut self, value: &T) {
        let width = self.width(value);
        self.add_width(width);
    }

    #[inline]
    fn add_width(&mut self, width: usize) {
        self.count += 1;
        self.widest = self.widest.max(self.key + width);
    }

    #[inline]
    fn finish(self) -> Weighed {
        // Padding and tags are not shown.
        let shown = if self.widest > 4 { self.widest.next_multiple_of(4) } else { self.widest };
        let apart = if self.layout == Layout::Tree { self.key } else { 0 };
        let width = if self.stride == usize::MAX { shown } else { shown.max(self.stride + apart) };
        // A hash table or a tree keeps about as much room free as it uses.
        let bytes = match self.layout {
            _ if self.count == 0 => 0,
            Layout::List => self.count * width,
            Layout::Tree => (2 * self.count).max(NODE) * width,
            Layout::HashTable | Layout::Unknown => (2 * self.count).max(4) * (width + 1),
        };
        self.scale.block(self.count, bytes)
    }
}

impl ser::SerializeSeq for Elements<'_> {
    type Ok = usize;
    type Error = Unweighed;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unweighed> {
        let width = self.scale.field(value);
        self.add_width(width);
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
        // A struct with a flattened field names its fields with a `str`. Owned keys are those of a map
        // such as serde_json's, which is a tree.
        if std::mem::needs_drop::<T>() {
            self.layout = Layout::Tree;
        }
        self.key = self.scale.field(key);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unweighed> {
        ser::SerializeSeq::serialize_element(self, value)
    }

    fn end(self) -> Weighed {
        self.finish()
    }
}
