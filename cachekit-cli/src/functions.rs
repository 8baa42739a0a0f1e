//! Finding a function by the end of its path, and invalidating it.

use std::collections::BTreeSet;

use cachekit::inspect::Inspector;
use futures_lite::future::block_on;

use crate::failure::{Failure, Result};

/// The function that `name` stands for. `None` if no stored entry shows one.
pub fn resolve(inspector: &Inspector, namespace: &str, name: &str) -> Result<Option<String>> {
    let (mut similar, mut cursor) = (BTreeSet::new(), None);
    loop {
        let page = block_on(inspector.scan(Some(namespace), cursor.as_deref()))?;
        for function in page.ids.into_iter().filter_map(|id| id.function) {
            if function == name {
                return Ok(Some(function));
            }
            if ends_in(&function, name) {
                similar.insert(function);
            }
        }
        cursor = page.next;
        if cursor.is_none() {
            break;
        }
    }
    let mut similar = Vec::from_iter(similar);
    if similar.len() > 1 {
        return Err(Failure::usage(format_args!("{name} could be any of {}", similar.join(", "))));
    }
    Ok(similar.pop())
}

/// Invalidates the function that `name` was [resolved](resolve) to. One that has the very name goes too,
/// since it may be computing its first entry.
pub fn invalidate(
    inspector: &Inspector,
    namespace: &str,
    name: &str,
    resolved: Option<&str>,
) -> std::result::Result<(), cachekit::Error> {
    let names: BTreeSet<&str> = resolved.into_iter().chain([name]).collect();
    names.into_iter().try_for_each(|name| block_on(inspector.invalidate_function(namespace, name)))
}

/// Whether `name` is the end of the function's path, with or without its version.
fn ends_in(function: &str, name: &str) -> bool {
    let unversioned = function.rsplit_once('@').map_or(function, |(path, _)| path);
    let mut starts = [function, unversioned].into_iter().filter_map(|path| path.strip_suffix(name));
    starts.any(|start| start.is_empty() || start.ends_with("::"))
}
