//! What a cache has done, as a table, Prometheus text or JSON. It needs no server.
//!
//! `cargo run --example metrics`, or with `-- prometheus` or `-- json` after it.

use std::{env, error::Error, thread, time::Duration};

use cachekit::{Cache, backend::MemoryBackend, cache};

#[cache(cache = "shop", namespace = "catalog", name = "price", capacity = 20)]
fn price(product: u32) -> u32 {
    thread::sleep(Duration::from_millis(2));
    product * 100 - 1
}

fn main() -> Result<(), Box<dyn Error>> {
    // `.redis(url)` in place of this backend gives the same report.
    let shop = Cache::builder().backend(MemoryBackend::new()).build()?;
    cachekit::register("shop", shop.clone())?;

    for visit in 0..1000 {
        price(1 + visit * visit % 97);
    }
    let carts = shop.blocking().namespace("carts");
    carts.set("ada", &vec![3_u32, 7])?;
    for customer in ["ada", "ada", "grace"] {
        carts.get::<Vec<u32>>(customer)?;
    }

    let snapshot = cachekit::snapshot();
    match env::args().nth(1).as_deref() {
        None => print!("{snapshot}"),
        Some("prometheus") => print!("{}", snapshot.to_prometheus()),
        Some("json") => println!("{}", snapshot.to_json()),
        Some(other) => return Err(format!("{other} is neither `prometheus` nor `json`").into()),
    }
    Ok(())
}
