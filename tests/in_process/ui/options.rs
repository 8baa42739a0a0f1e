use cachekit::cache;

#[cache(tll = 5)]
fn misspelt() {}

#[cache(ttl = 5, ttl = 6)]
fn repeated() {}

#[cache(intent = "fast")]
fn unknown_intent() {}

#[cache::local(intent = "minimal")]
fn two_intents() {}

#[cache(ttl = "5 parsecs")]
fn bad_unit() {}

#[cache(ttl = -1)]
fn negative() {}

#[cache(namespace = "")]
fn empty_namespace() {}

#[cache(skip(nope))]
fn unknown_argument(_id: u8) {}

#[cache(skip(id), key = id)]
fn skipped_key(id: u8) -> u8 {
    id
}

#[cache(tags("user:{nope}"))]
fn unknown_in_tag(_id: u8) {}

#[cache(tags("user:{id"))]
fn unmatched_brace(id: u8) -> u8 {
    id
}

#[cache(refresh_ahead = 1.5)]
fn bad_share() {}

#[cache(on_error = "ajar")]
fn unknown_policy() {}

fn main() {
    misspelt();
}
