//! Whether the order of a collection is part of its value. Serde does not say, so this goes by the
//! names of types.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Map, Value};

/// With its `preserve_order` feature, which any crate in a build can turn on, serde_json's map is
/// no `BTreeMap`.
const JSON_KEEPS_ORDER: bool =
    size_of::<Map<String, Value>>() != size_of::<BTreeMap<String, Value>>();

/// Types that serialize or iterate as their first type argument does.
const WRAPPERS: &[&str] = &[
    "alloc::borrow::",
    "alloc::boxed::",
    "alloc::rc::",
    "alloc::sync::",
    "core::cell::",
    "core::iter::adapters::",
    "std::sync::",
];

/// Collections, and their iterators, whose order is the one that they were given.
const ORDERED: &[&str] = &[
    "alloc::collections::linked_list::",
    "alloc::collections::vec_deque::",
    "alloc::vec::",
    "arrayvec::",
    "bson::",
    "core::array::",
    "core::slice::",
    "hashlink::",
    "indexmap::",
    "linked_hash_map::",
    "linked_hash_set::",
    "ordermap::",
    "serde_yaml",
    "smallvec::",
];

/// The path of the type that is inside any references and wrappers.
fn innermost(mut name: &str) -> &str {
    loop {
        name = name.trim_start_matches('&').trim_start_matches("mut ").trim_start_matches("'_, ");
        match name.split_once('<') {
            Some((path, inner)) if WRAPPERS.iter().any(|it| path.starts_with(it)) => name = inner,
            Some((path, _)) => return path,
            None => return name,
        }
    }
}

/// Whether a collection of this type is written as a set.
pub(super) fn is_hash_set(collection: &str) -> bool {
    let path = collection.split('<').next().unwrap_or(collection);
    path.ends_with("HashSet") || path.contains("::hash::set::") || path.contains("hashbrown::set::")
}

/// Whether a collection or an iterator of this type is known to keep the order that it was given.
pub(super) fn keeps_order(name: &str) -> bool {
    let path = innermost(name);
    let ordered = ORDERED.iter().any(|it| path.starts_with(it))
        || path.contains("::Linked")
        || JSON_KEEPS_ORDER && path.starts_with("serde_json::");
    // `Chain` and `FlatMap` have a second source.
    let hashed = ["::hash::map::I", "::hash::set::I", "hashbrown::map::I", "hashbrown::set::I"];
    ordered && !hashed.iter().any(|iterator| name.contains(iterator))
}

/// Whether a pair of these types, in a value of the type `owner`, is from a JSON object that keeps
/// its order. That finds one which is flattened: a `HashMap` gives references instead.
#[inline]
pub(super) fn is_ordered_json<K, V>(owner: &str) -> bool
where
    K: Serialize + ?Sized,
    V: Serialize + ?Sized,
{
    JSON_KEEPS_ORDER
        && typeid::of::<K>() == typeid::of::<String>()
        && typeid::of::<V>() == typeid::of::<Value>()
        && !["HashMap", "DashMap"].iter().any(|hashed| innermost(owner).ends_with(hashed))
}

#[cfg(test)]
mod tests {
    use std::{
        any::{type_name, type_name_of_val},
        borrow::Cow,
        collections::{HashMap, VecDeque},
        sync::{Arc, Mutex},
    };

    use super::*;

    #[test]
    fn a_collection_is_known_through_wrappers_and_adapters() {
        let (list, map) = (vec![(1, HashMap::from([(1, 1)]))], HashMap::from([(1, vec![1])]));
        assert!(keeps_order(type_name::<&mut Arc<Mutex<Cow<'_, VecDeque<u8>>>>>()));
        assert!(keeps_order(type_name_of_val(&list.iter().rev().map(|pair| &pair.1))));
        assert!(!keeps_order(type_name_of_val(&list.iter().flat_map(|pair| pair.1.iter()))));
        assert!(!keeps_order(type_name_of_val(&map.iter().map(|pair| pair.1))));
        assert!(!keeps_order(type_name::<&BTreeMap<u8, Vec<u8>>>()));
    }
}
