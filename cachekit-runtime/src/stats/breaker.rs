//! A circuit breaker's state, as health, statistics and events report it.

/// The state of a backend's circuit breaker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum BreakerState {
    /// Operations go through.
    #[default]
    Closed,
    /// Operations fail at once, without being tried.
    Open,
    /// One probe is in flight. Operations fail at once until it succeeds.
    HalfOpen,
}

impl BreakerState {
    pub(crate) const ALL: [Self; 3] = [Self::Closed, Self::Open, Self::HalfOpen];

    /// What exports and events call it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half_open",
        }
    }
}
