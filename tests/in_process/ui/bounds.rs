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

#[cache::local]
fn local_argument(_db: &Opaque) {}

#[derive(Clone, Hash, PartialEq, Eq)]
struct Compared;

#[cache]
fn compared_argument(_key: Compared) {}

#[derive(Hash, PartialEq, Eq)]
struct NotOwnable;

#[cache::local]
fn not_ownable(_key: &NotOwnable) {}

#[cache::local(weigh = |text: &String| text.len())]
fn wrong_weigh() -> u8 {
    1
}

fn main() {}
