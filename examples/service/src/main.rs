//! A product catalogue over SQLite. Any number of instances can share the database file and one
//! Redis, and an update on one is seen on all.

mod database;

use std::{env, error::Error, path::Path};

use axum::{
    Json, Router,
    extract::{self, State},
    http::StatusCode,
    routing::get,
};
use cachekit::cache;
use tokio::net::TcpListener;

use crate::database::{Database, Product};

type Failure = Box<dyn Error + Send + Sync>;
type Response<T> = Result<T, (StatusCode, String)>;

/// `None` is cached too, so unknown ids do not reach the database either. An `Err` is not.
#[cache(ttl = "1h", namespace = "products", skip(database))]
async fn product(database: &Database, id: u32) -> Result<Option<Product>, Failure> {
    database.load(id).await
}

async fn show(
    State(database): State<Database>,
    extract::Path(id): extract::Path<u32>,
) -> Response<Json<Product>> {
    let found = product(&database, id).await.map_err(internal)?;
    found.map(Json).ok_or((StatusCode::NOT_FOUND, "no such product\n".to_owned()))
}

async fn update(
    State(database): State<Database>,
    extract::Path(id): extract::Path<u32>,
    Json(new): Json<Product>,
) -> Response<StatusCode> {
    // A task of its own: a client that hangs up must not cancel this between the two steps.
    let task = tokio::spawn(async move {
        // Write first. A read that began before the invalidation is then never stored.
        database.save(id, new).await?;
        if let Err(cause) = product_entry(id).invalidate().await {
            // The update stands, and the other instances are told when Redis is back.
            eprintln!("{cause}");
        }
        Ok(StatusCode::NO_CONTENT)
    });
    task.await.unwrap_or_else(|panic| Err(panic.into())).map_err(internal)
}

async fn stats() -> String {
    format!("{}\n", product_cache().stats())
}

async fn health() -> String {
    format!("{}\n", cachekit::default_cache().health())
}

fn internal(cause: Failure) -> (StatusCode, String) {
    eprintln!("{cause}");
    (StatusCode::INTERNAL_SERVER_ERROR, "the database failed\n".to_owned())
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let [_, address, file] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: cachekit-service ADDRESS DATABASE_FILE".into());
    };
    // The default cache reads CACHEKIT_REDIS_URL. A mistake in it stops the service here.
    cachekit::check()?;

    let app = Router::new()
        .route("/products/{id}", get(show).put(update))
        .route("/stats", get(stats))
        .route("/health", get(health))
        .with_state(Database::open(Path::new(file)).await?);
    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
