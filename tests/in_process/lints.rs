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

#[test]
fn they_still_work() {
    let _scope = Scope::new().enter();
    allowed(1);
    assert_eq!((documented(1, (2, 3), 4), partly_absent(1)), (3, 2));
    assert_eq!(crate::support::block_on(refreshed("1", 1)), Ok(3));
}
