//! Entries shared with Python. With `REDIS_URL` set, run `cargo run --example interop` and
//! `examples/interop.py` in either order: both ask for user 2, and only the first loads it.

use cachekit::cache;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct User {
    name: String,
    loaded_by: String,
}

#[cache(interop = "get_user", namespace = "users", ttl = 60)]
fn get_user(id: u64) -> User {
    User { name: format!("user {id}"), loaded_by: "Rust".to_owned() }
}

fn main() -> Result<(), cachekit::Error> {
    cachekit::check()?;
    for id in [1, 2] {
        let User { name, loaded_by } = get_user(id);
        println!("{name}, loaded by {loaded_by}, is at {}", get_user_entry(id).key()?);
    }
    Ok(())
}
