//! A snapshot in the forms that people and programs read.

#[cfg(feature = "metrics")]
pub(crate) mod feed;
mod json;
mod prometheus;
mod series;
mod table;

use crate::remote::breaker::BreakerState;

const BREAKER_STATES: [BreakerState; 3] =
    [BreakerState::Closed, BreakerState::Open, BreakerState::HalfOpen];

fn breaker_name(state: BreakerState) -> &'static str {
    match state {
        BreakerState::Closed => "closed",
        BreakerState::Open => "open",
        BreakerState::HalfOpen => "half_open",
    }
}
