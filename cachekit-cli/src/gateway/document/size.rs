//! Measures of a document.

use rmpv::Value as Document;

fn children(document: &Document) -> impl Iterator<Item = &Document> {
    let items = document.as_array().into_iter().flatten();
    items.chain(document.as_map().into_iter().flatten().flat_map(|(key, value)| [key, value]))
}

/// The sum of the depths of its parts, where it is at `depth` itself.
pub fn work(document: &Document, depth: usize) -> usize {
    depth + children(document).map(|child| work(child, depth + 1)).sum::<usize>()
}

/// Roughly, in bytes.
pub fn memory(document: &Document) -> usize {
    let own = size_of::<Document>() + document.as_slice().map_or(0, <[u8]>::len);
    own + children(document).map(memory).sum::<usize>()
}

/// How many lists and objects its innermost value is in.
pub fn depth(document: &Document) -> usize {
    usize::from(document.is_array() || document.is_map())
        + children(document).map(depth).max().unwrap_or(0)
}
