use cachekit::cache;

#[cache]
fn opaque() -> impl Clone {}

#[cache]
fn mutable(list: &mut Vec<u8>) {
    list.clear();
}

#[cache]
fn borrowed(text: &str) -> Result<&str, ()> {
    Ok(text)
}

#[cache]
const fn constant() {}

#[cache]
struct NotAFunction;

fn main() {}

#[cache(batch)]
fn no_ids(_id: u8) {}

#[cache(batch)]
fn two_lists(_a: &[u8], _b: &[u8]) {}

#[cache(batch = ids, skip(ids))]
fn skipped_ids(ids: &[u8]) -> usize {
    ids.len()
}
