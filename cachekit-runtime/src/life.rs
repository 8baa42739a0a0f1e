//! A value's lifetime, and what a function may do with it as it ages.

use std::time::Duration;

use crate::clock::Moment;

/// How long a value is fresh, and how much longer it is kept for the stale options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Term {
    /// `Duration::MAX` is "forever".
    pub(crate) ttl: Duration,
    pub(crate) grace: Duration,
}

/// A [`Term`] placed on this process's clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Life {
    /// Until here, a call returns the value and does nothing else.
    pub(crate) refresh_at: Moment,
    pub(crate) fresh_until: Moment,
    pub(crate) keep_until: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Fresh,
    /// Served, while one caller refreshes it.
    Due,
    /// Served only if the body fails or is slow.
    Spare,
    Gone,
}

/// The freshness options of a function.
#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    /// The share of the TTL after which a refresh starts.
    pub refresh_ahead: Option<f64>,
    /// How long after the TTL a value is served while it is refreshed.
    pub stale_while_revalidate: Option<Duration>,
    /// How long after the TTL a value replaces an `Err`.
    pub stale_if_error: Option<Duration>,
    /// How long a caller waits for the body while a stale value is at hand.
    pub soft_timeout: Option<Duration>,
}

impl Life {
    /// With no stale options.
    #[inline]
    pub(crate) fn until(end: Moment) -> Self {
        Self { refresh_at: end, fresh_until: end, keep_until: end }
    }

    /// The time until its TTL ends. `Duration::MAX` is "forever".
    pub(crate) fn left(&self, now: Moment) -> Duration {
        if self.fresh_until == Moment::NEVER { Duration::MAX } else { self.fresh_until.since(now) }
    }
}

/// Whether `ttl` is a century or more, which no tier tells from "forever".
pub(crate) fn is_forever(ttl: Duration) -> bool {
    ttl >= Duration::from_secs(100 * 365 * 24 * 60 * 60)
}

impl Freshness {
    pub(crate) const NONE: Self = Self {
        refresh_ahead: None,
        stale_while_revalidate: None,
        stale_if_error: None,
        soft_timeout: None,
    };

    pub(crate) fn is_none(&self) -> bool {
        let times = [self.stale_while_revalidate, self.stale_if_error, self.soft_timeout];
        self.refresh_ahead.is_none() && times == [None; 3]
    }

    pub(crate) fn term(&self, ttl: Duration) -> Term {
        let spare = self.stale_if_error.or(self.soft_timeout.map(|_| ttl));
        Term { ttl, grace: self.stale_while_revalidate.max(spare).unwrap_or_default() }
    }

    /// The life of a value whose body returned at `born`.
    pub(crate) fn life_from(&self, born: Moment, term: Term) -> Life {
        self.life(born + term.ttl, born + term.ttl + term.grace, term)
    }

    /// The life of a value that a tier keeps until `keep_until`.
    pub(crate) fn life_until(&self, keep_until: Moment, term: Term) -> Life {
        if term.ttl == Duration::MAX {
            return self.life(Moment::NEVER, Moment::NEVER, term);
        }
        let fresh_until = keep_until - term.grace;
        // Another build may have written it, with a longer grace than this one allows.
        self.life(fresh_until, keep_until.min(fresh_until + self.term(term.ttl).grace), term)
    }

    fn life(&self, fresh_until: Moment, keep_until: Moment, term: Term) -> Life {
        let early = self.refresh_ahead.map_or(Duration::ZERO, |share| scale(term.ttl, 1.0 - share));
        Life { refresh_at: fresh_until - early, fresh_until, keep_until }
    }

    pub(crate) fn stage(&self, life: &Life, now: Moment) -> Stage {
        if now < life.refresh_at {
            Stage::Fresh
        } else if now >= life.keep_until {
            Stage::Gone
        } else if now < life.fresh_until + self.stale_while_revalidate.unwrap_or_default() {
            Stage::Due
        } else {
            Stage::Spare
        }
    }
}

/// `ttl` shortened by up to a tenth, so that entries stored together do not expire together.
pub(crate) fn jitter(ttl: Duration) -> Duration {
    if ttl == Duration::MAX { ttl } else { ttl - scale(ttl, fastrand::f64() / 10.0) }
}

fn scale(duration: Duration, share: f64) -> Duration {
    Duration::try_from_secs_f64(duration.as_secs_f64() * share)
        .map_or(duration, |part| part.min(duration))
}
