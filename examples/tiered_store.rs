//! Keeps state in SQLite behind a cache, and a function's results across restarts.
//!
//! `cargo run --example tiered_store --features sqlite [FOLDER]` needs no server. Run it twice.

use std::{env, fs, path::PathBuf, time::Instant};

use cachekit::{Cache, Eviction, Writes, backend::SqliteBackend, cache};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Product {
    name: String,
    cents: u32,
}

#[cache(cache = "results", ttl = "1d")]
fn primes_below(limit: u32) -> usize {
    (2..limit).filter(|n| (2..=n.isqrt()).all(|divisor| n % divisor != 0)).count()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = env::args_os()
        .nth(1)
        .map_or_else(|| env::temp_dir().join("cachekit-tiered-store"), PathBuf::from);
    fs::create_dir_all(&folder)?;
    println!("files are in {}\n", folder.display());

    // SQLite as a tier: what it holds can be computed again.
    cachekit::register(
        "results",
        Cache::builder().backend(SqliteBackend::open(folder.join("results.db"))?).build()?,
    )?;
    let start = Instant::now();
    let primes = primes_below(500_000);
    println!("{primes} primes in {:.2?}: {}", start.elapsed(), primes_below_cache().stats());

    // SQLite as the source of truth: what it holds is state.
    let shop = Cache::builder()
        .source(SqliteBackend::open(folder.join("shop.db"))?)
        .writes(Writes::behind().interval("50ms"))
        .max_entries(100)
        .eviction(Eviction::Lru)
        .build()?;
    let visits = shop
        .namespace("counters")
        .update("visits", |old: Option<u64>| old.unwrap_or(0) + 1)
        .await?;
    println!("this is run number {visits}");

    let products = shop.namespace("products");
    let start = Instant::now();
    products
        .set_many((0..5000).map(|n| {
            (format!("sku-{n:04}"), Product { name: format!("Part {n}"), cents: 100 + n })
        }))
        .await?;
    println!("5000 writes accepted in {:.2?}", start.elapsed());
    shop.flush().await?;
    println!("and in SQLite after {:.2?}", start.elapsed());

    for _ in 0..3 {
        products.get::<Product>("sku-0042").await?;
    }
    products.evict("sku-0042").await?;
    println!("evicted, and read through again: {:?}", products.get::<Product>("sku-0042").await?);
    println!("products: {}", products.stats());
    println!("first keys under sku-49: {:?}", products.keys("sku-49", None, 3).await?.keys);

    Ok(shop.shutdown().await?)
}
