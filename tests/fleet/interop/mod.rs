//! Entries in the plain format that other languages share.

mod clears;
mod entries;
mod python;

use cachekit::cache;

#[cache(interop = "stock", namespace = "depot", skip(body))]
fn stock(id: u32, body: &dyn Fn() -> u8) -> u8 {
    body()
}
