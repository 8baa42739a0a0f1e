use cachekit::cache;

struct Opaque;

#[cache]
fn result(_id: u8) -> Result<Opaque, ()> {
    Ok(Opaque)
}

#[cache]
async fn argument(_db: &Opaque) {}

#[cache::local]
fn not_clone() -> Opaque {
    Opaque
}

#[cache(on_error = "closed")]
fn closed() -> Result<u8, ()> {
    Ok(1)
}

#[cache]
async fn error_in_the_body() -> u8 {
    "one"
}

fn main() {}
