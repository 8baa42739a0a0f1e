//! Cluster slots, and the name of a key's lease.

use std::sync::LazyLock;

use crc16::{State, XMODEM};

pub(super) const SLOTS: u16 = 16384;

/// The Cluster slot of `key`: that of its `{hash tag}` if it has one.
pub(super) fn slot(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    State::<XMODEM>::calculate(hashed.as_bytes()) % SLOTS
}

/// The key of `key`'s lease: in the same slot, and shared with no other key.
pub(super) fn lease_of(key: &str) -> String {
    if key.is_empty() || key.contains('}') {
        // Such a key cannot be a hash tag, so a number of the same slot stands in for it.
        format!("{{{}}}{key}:tagged-lock", NUMBER_IN_SLOT[usize::from(slot(key))])
    } else {
        ["{", key, "}:lock"].concat()
    }
}

/// Whether `name` is what [`lease_of`] makes of some key.
pub(super) fn is_lease(name: &str) -> bool {
    let Some(rest) = name.strip_prefix('{') else { return false };
    let tagged = || Some(rest.strip_suffix(":tagged-lock")?.split_once('}')?.1);
    rest.strip_suffix("}:lock").or_else(tagged).is_some_and(|key| lease_of(key) == name)
}

static NUMBER_IN_SLOT: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut numbers = vec![0; SLOTS.into()];
    // Enough to reach every slot.
    for number in 0..110_000 {
        numbers[usize::from(slot(&number.to_string()))] = number;
    }
    numbers
});

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn slots_are_those_of_redis() {
        assert_eq!(slot("123456789"), 0x31c3);
        assert_eq!(slot("a{123456789}b{c}"), 0x31c3);
        assert_ne!(slot("{}{123456789}"), 0x31c3);
    }

    #[test]
    fn every_slot_has_a_number() {
        assert!((0..SLOTS).all(|at| slot(&NUMBER_IN_SLOT[usize::from(at)].to_string()) == at));
    }

    #[test]
    fn a_lease_is_in_its_keys_slot_and_its_own() {
        let keys = ["a", "", "{a}", "{a", "a}", "{}", "{}a", "x{a}y", "}{", "{{a}}", "{a}:lock"];
        for key in keys {
            assert_eq!(slot(&lease_of(key)), slot(key), "{key}");
            assert!(is_lease(&lease_of(key)), "{key}");
        }
        assert_eq!(keys.map(lease_of).iter().collect::<HashSet<_>>().len(), keys.len());
        assert_eq!(lease_of("ns:a"), "{ns:a}:lock");
    }
}
