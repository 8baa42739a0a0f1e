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
