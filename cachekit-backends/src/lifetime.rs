//! The longest lifetime that the backends here hand to a clock.

use std::time::Duration;

/// Longer lifetimes are cut to this, so that no deadline overflows.
pub(crate) const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);
