//! Expansions are clean under strict lints.
#![deny(
    warnings,
    missing_docs,
    unused_qualifications,
    unused_results,
    clippy::pedantic,
    clippy::nursery
)]
#![forbid(unsafe_code)]

use std::collections::BTreeMap;

use cachekit::{cache, testing::Scope};

/// Documented.
#[cache(ttl = 5, tags("n:{n}"))]
#[must_use]
#[inline]
pub fn documented(mut n: u32, (a, _): (u32, u32), _unused: u8) -> u32 {
    n += a;
    n
}

/// Refreshed in the background.
///
/// # Errors
///
/// If `text` is no number.
#[cache::production(ttl = "1m", stale_while_revalidate = "1m", stale_if_error = "1h", cache_if = |n| *n > 0)]
pub async fn refreshed(text: &str, mut add: u32) -> Result<u32, std::num::ParseIntError> {
    const EXTRA: u32 = 1;
    std::future::ready(()).await;
    add += EXTRA;
    Ok(text.parse::<u32>()? + add)
}

#[cache::local]
#[allow(unused_variables)]
fn allowed(n: u32) {
    let unused = n;
}

#[cache]
#[cfg(any())]
fn absent(n: Missing) -> Missing {
    n
}

#[cache]
fn partly_absent(#[cfg(any())] gone: Missing, n: u32) -> u32 {
    n + 1
}

#[cache(key = ())]
fn constant(n: u32) -> u32 {
    n + 1
}

#[cache]
#[allow(non_snake_case)]
fn onFunction(userId: u32) -> u32 {
    userId + 1
}

#[expect(non_snake_case, reason = "it is fulfilled once")]
#[cache]
fn expected(userId: u32) -> u32 {
    userId + 1
}

#[cache]
fn inside(userId: u32) -> u32 {
    #![allow(non_snake_case)]
    userId + 1
}

#[cache(tags("{partId}"), stale_while_revalidate = 1)]
fn on_arguments(
    #[allow(non_snake_case)] userId: u32,
    #[cfg_attr(true, cfg_attr(test, expect(non_snake_case)))] itemId: u32,
    #[expect(non_snake_case)] (partId, _): (u32, u32),
) -> u32 {
    userId + itemId + partId
}

#[cache(batch, tags("{userId}"))]
fn of_batch(#[expect(non_snake_case)] userIds: &[u32]) -> BTreeMap<u32, u32> {
    userIds.iter().map(|&id| (id, id)).collect()
}

#[deprecated]
type Old = u32;

#[cache]
#[allow(deprecated)]
fn outdated(n: Old) -> Old {
    n + 1
}

#[test]
fn allowed_lints_reach_the_handles() {
    let _scope = Scope::new().enter();
    let results = [constant(1), constant(5), onFunction(1), expected(1), inside(1)];
    assert_eq!(results, [2; 5]);
    assert_eq!([on_arguments(1, 1, (0, 0)), outdated(1)], [2; 2]);
    assert_eq!(of_batch(&[1]).len(), 1);
}

#[test]
fn they_still_work() {
    let _scope = Scope::new().enter();
    allowed(1);
    assert_eq!((documented(1, (2, 3), 4), partly_absent(1)), (3, 2));
    assert_eq!(crate::support::block_on(refreshed("1", 1)), Ok(3));
}
