//! The start-up check.

use cachekit_backends::Error;

use crate::{
    engine::spec::{CACHEKIT_FUNCTIONS, Spec},
    registry::Registry,
};

/// Checks that every annotated function in the program has its cache, its master key if it is
/// `secure`, and a cache that other languages can share if it is `interop`. A Redis URL in
/// the environment that cannot be used is an error too.
/// Call it once all caches are registered. It does no I/O.
///
/// # Errors
///
/// One error that names each such function, where it is, and what it lacks.
///
/// ```standalone_crate
/// # use cachekit::{Cache, cache};
/// #[cache(cache = "reports")]
/// fn report(day: u32) -> String { format!("day {day}") }
///
/// assert!(cachekit::check().unwrap_err().to_string().contains("report"));
/// cachekit::register("reports", Cache::builder().build()?)?;
/// cachekit::check()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
pub fn check() -> Result<(), Error> {
    let registry = Registry::current();
    let problem = |spec: &Spec| {
        let own = |cause: Error| {
            (format!("\n  {}::{} ({}): {cause}", spec.module, spec.function, spec.place), cause)
        };
        let cache = match registry.named(spec.cache) {
            Ok(cache) => cache,
            Err(cause) => return Some(own(cause)),
        };
        spec.obstacle(&cache.store).map(own).or_else(|| {
            let cause = cache.store.settings.bad_redis_url.clone()?;
            Some((format!("\n  all that would use Redis: {cause}"), cause))
        })
    };
    let mut problems: Vec<(String, Error)> =
        CACHEKIT_FUNCTIONS.iter().copied().filter_map(problem).collect();
    problems.sort_by(|(a, _), (b, _)| a.cmp(b));
    problems.dedup_by(|(a, _), (b, _)| a == b);
    let Some((_, first)) = problems.first() else { return Ok(()) };
    let lines: String = problems.iter().map(|(line, _)| line.as_str()).collect();
    Err(Error::new(first.kind(), format!("these functions lack a part of their cache:{lines}")))
}
