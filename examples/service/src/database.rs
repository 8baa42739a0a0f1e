//! The source of truth. It knows nothing of the cache.

use std::{path::Path, sync::Arc, time::Duration};

use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};

use crate::Failure;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Product {
    pub name: String,
    pub cents: u32,
}

/// A SQLite file, which several processes may share.
#[derive(Clone)]
pub struct Database(Arc<Path>);

impl Database {
    pub async fn open(path: &Path) -> Result<Self, Failure> {
        let database = Self(path.into());
        let schema = "CREATE TABLE IF NOT EXISTS products
            (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL)";
        database.run(|connection| connection.execute(schema, [])).await?;
        Ok(database)
    }

    pub async fn load(&self, id: u32) -> Result<Option<Product>, Failure> {
        self.run(move |connection| {
            let query = "SELECT name, cents FROM products WHERE id = ?";
            connection
                .query_row(query, [id], |row| Ok(Product { name: row.get(0)?, cents: row.get(1)? }))
                .optional()
        })
        .await
    }

    pub async fn save(&self, id: u32, product: Product) -> Result<(), Failure> {
        self.run(move |connection| {
            let row = params![id, product.name, product.cents];
            connection.execute("REPLACE INTO products VALUES (?, ?, ?)", row).map(drop)
        })
        .await
    }

    /// SQLite blocks, so it runs off the async threads.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let path = self.0.clone();
        let task = tokio::task::spawn_blocking(move || {
            let connection = Connection::open(path)?;
            connection.busy_timeout(Duration::from_secs(30))?;
            work(&connection)
        });
        Ok(task.await??)
    }
}
