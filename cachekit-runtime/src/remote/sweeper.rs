//! Where interop entries may be, for `sweep`.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::names::Names;

/// What a cache that can interoperate knows without asking L2.
pub(crate) struct Sweeper {
    pub(super) all: String,
    pub(super) namespace_stamp: String,
    /// The namespaces of this program's interop functions on this cache, run or not.
    pub(crate) declared: Mutex<BTreeSet<String>>,
}

impl Sweeper {
    pub(crate) fn new(names: &Names) -> Self {
        Self {
            all: names.all.to_string(),
            namespace_stamp: names.namespace("").to_string(),
            declared: Mutex::default(),
        }
    }
}
