//! Loads many users in one call, and only those that are not cached.
//!
//! `cargo run --example batch` needs no server.

use std::{collections::HashMap, io};

use cachekit::cache;

/// Stands in for a database that has the users 1 to 100.
struct Db;

impl Db {
    async fn select_names(&self, ids: &[u64]) -> io::Result<HashMap<u64, String>> {
        println!("    SELECT name FROM users WHERE id IN {ids:?}");
        tokio::task::yield_now().await;
        Ok(ids
            .iter()
            .filter(|id| (1..=100).contains(*id))
            .map(|&id| (id, format!("user {id}")))
            .collect())
    }
}

#[cache(batch, skip(db), ttl = "5m", none_ttl = "30s", tags("user:{id}"))]
async fn names(db: &Db, ids: &[u64]) -> io::Result<HashMap<u64, String>> {
    db.select_names(ids).await
}

#[tokio::main]
async fn main() -> io::Result<()> {
    println!("1, 2 and 3:");
    names(&Db, &[1, 2, 3]).await?;

    println!("2, 3, 4 twice, and 404, who does not exist:");
    println!("    {} found", names(&Db, &[2, 3, 4, 4, 404]).await?.len());

    println!("the same again:");
    println!("    {} found", names(&Db, &[2, 3, 4, 4, 404]).await?.len());

    println!("two overlapping calls at once:");
    tokio::try_join!(names(&Db, &[5, 6, 7]), names(&Db, &[7, 6, 8]))?;

    println!("1 to 4, after invalidating 2 by its entry and 3 by its tag:");
    names_entry(2).invalidate().await?;
    cachekit::default_cache().invalidate_tag("user:3").await?;
    names(&Db, &[1, 2, 3, 4]).await?;

    println!("\n{}", names_cache().stats());
    Ok(())
}
