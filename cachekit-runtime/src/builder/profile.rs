//! Presets for a cache's settings.

use super::CacheBuilder;
use crate::source::writes::Writes;

/// A preset for [`CacheBuilder::profile`]. A setting that is given beats it, in whichever order.
///
/// ```
/// # use cachekit::{Cache, Profile};
/// let cache = Cache::builder().profile(Profile::HighThroughput).memory("1GiB").build()?;
/// # Ok::<(), cachekit::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// Waits little: a `timeout` of 100 ms that adapts down to 10 ms, and a `longest_wait` of 1 s.
    /// A source of truth is written behind within 10 ms, and refreshed ahead at 0.8.
    LowLatency,
    /// Every read goes to a shared tier, so it sees every write that has returned in any process: no
    /// local copies, a deadline that does not adapt, and write-through.
    HighConsistency,
    /// Does more at once: 256 MiB of `memory`, and a `max_in_flight` of 8,192. A source of truth is
    /// written behind, in batches of 10,000 or after 1 s.
    HighThroughput,
}

impl Profile {
    /// Fills in the settings that `builder` has not been given.
    pub(crate) fn apply(self, builder: CacheBuilder) -> CacheBuilder {
        let (has_source, is_shared) = (builder.is_given("source"), builder.is_shared());
        let or = |builder: CacheBuilder,
                  setting: &str,
                  applies: bool,
                  preset: &dyn Fn(CacheBuilder) -> CacheBuilder| {
            if applies && !builder.is_given(setting) { preset(builder) } else { builder }
        };
        match self {
            Self::LowLatency => {
                let untimed = !builder.is_given("timeout") && !builder.is_given("min_timeout");
                let builder =
                    or(builder, "timeout", untimed, &|it| it.timeout("100ms").min_timeout("10ms"));
                let builder = or(builder, "longest_wait", true, &|it| it.longest_wait("1s"));
                let builder = or(builder, "refresh_ahead", has_source, &|it| it.refresh_ahead(0.8));
                or(builder, "writes", has_source, &|it| {
                    it.writes(Writes::behind().interval("10ms"))
                })
            }
            Self::HighConsistency => {
                let timeout = builder.settings.timing.timeout;
                let builder = or(builder, "min_timeout", true, &|it| it.min_timeout(timeout));
                or(builder, "local_copies", is_shared, &|it| it.local_copies(false))
            }
            Self::HighThroughput => {
                let builder = or(builder, "memory", true, &|it| it.memory("256MiB"));
                let builder = or(builder, "max_in_flight", true, &|it| it.max_in_flight(8192));
                or(builder, "writes", has_source, &|it| {
                    it.writes(Writes::behind().batch_size(10_000).interval("1s"))
                })
            }
        }
    }
}
