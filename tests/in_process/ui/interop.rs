use cachekit::cache;

#[cache(interop = "op")]
fn no_namespace() {}

#[cache(interop = "op", namespace = "a", tags("a"))]
fn tagged() {}

#[cache(interop = "op", namespace = "a", version = 2)]
fn versioned() {}

#[cache(interop = "op", namespace = "a", name = "f")]
fn named() {}

#[cache(interop = "op", namespace = "a", l2 = false)]
fn private() {}

#[cache(interop = "op", namespace = "a", tenant = 1)]
fn tenanted() {}

#[cache(interop = "op", namespace = "a", intent = "secure")]
fn encrypted() {}

#[cache(interop = "op", namespace = "a", refresh_ahead = 0.5)]
fn refreshed() {}

#[cache(interop = "op", namespace = "a", stale_while_revalidate = 5)]
fn stale() {}

#[cache(interop = "op", namespace = "a", stale_if_error = 5)]
fn spare() {}

#[cache(interop = "op", namespace = "a", soft_timeout = 5)]
fn hurried() {}

#[cache::local(interop = "op", namespace = "a")]
fn local() {}

#[cache(interop = "op", namespace = "a", batch)]
fn batched(_ids: &[u8]) -> std::collections::HashMap<u8, u8> {
    Default::default()
}

#[cache(interop = "op", namespace = "a")]
fn generic<T>() {}

#[cache(interop = "op", namespace = "a")]
fn opaque(_: impl Copy) {}

#[cache(interop = "get:user", namespace = "a")]
fn colon() {}

#[cache(interop = "op", namespace = "Users")]
fn capital() {}

const RESERVED: &str = "nsapi";

#[cache(interop = "op", namespace = RESERVED)]
fn reserved() {}

fn main() {}
