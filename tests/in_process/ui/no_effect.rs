use cachekit::cache;

#[cache::local(l2 = true)]
fn local_in_l2() {}

#[cache::secure(capacity = 5)]
fn secure_decoded() {}

#[cache(l1 = false, capacity = 5)]
fn no_copies() {}

#[cache(l1 = false, l2 = false, ttl = 5)]
fn nothing_stored() {}

#[cache(l2 = false, on_error = "closed")]
fn no_faults() {}

#[cache(tenant = id)]
fn not_encrypted(id: u8) -> u8 {
    id
}

#[cache(ttl = "forever", refresh_ahead = 0.5)]
fn never_ages() {}

#[cache(none_ttl = 5)]
fn never_none() -> u8 {
    1
}

#[cache(stale_if_error = 5)]
fn never_fails() -> u8 {
    1
}

#[cache(l1 = false, weigh = |_| 1)]
fn nothing_to_weigh() {}

#[cache(capacity = 0, weigh = |_| 1)]
fn nothing_decoded_to_weigh() {}

fn main() {}
