#![deny(deprecated)]

use cachekit::cache;

#[cache(key = "String")]
fn left_over(_id: u32) {}

#[cache(key = 1)]
fn number(_id: u32) {}

#[cache(key = "user:{nope}")]
fn no_argument(_id: u32) {}

#[cache(key = ("user", "{nope}", id))]
fn in_a_tuple(id: u32) {}

#[cache(key = ())]
fn meant(_id: u32) {}

fn main() {}
