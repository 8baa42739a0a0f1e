//! A limit on failed attempts, for each address and kind of secret.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::accounts::Kind;

const BURST: u32 = 10;
/// After a burst, one more attempt is allowed this often.
const SPACING: Duration = Duration::from_secs(6);
const ADDRESSES: usize = 100_000;

/// Where an attempt comes from. The default is the queue, whose senders have no address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin(Option<IpAddr>);

impl From<IpAddr> for Origin {
    /// One host commonly has a whole /64.
    fn from(address: IpAddr) -> Self {
        Self(Some(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }))
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some(address) => address.fmt(f),
            None => f.write_str("the queue"),
        }
    }
}

/// For each, when all of its failures are forgiven.
pub struct Throttle(Mutex<LruCache<(Origin, Kind), Instant>>);

impl Default for Throttle {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(ADDRESSES)))
    }
}

impl Throttle {
    /// How long `origin` has to wait, if it does.
    pub fn wait(&self, origin: Origin, kind: Kind, now: Instant) -> Option<Duration> {
        let debt = self.0.lock().get(&(origin, kind))?.saturating_duration_since(now);
        debt.checked_sub(SPACING * (BURST - 1)).filter(|wait| !wait.is_zero())
    }

    pub fn count_failure(&self, origin: Origin, kind: Kind, now: Instant) {
        let mut debts = self.0.lock();
        let forgiven = debts.get(&(origin, kind)).map_or(now, |&at| at.max(now));
        debts.insert((origin, kind), forgiven + SPACING);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_and_then_one_attempt_at_a_time() {
        let (throttle, now) = (Throttle::default(), Instant::now());
        let from = |address: &str| Origin::from(address.parse::<IpAddr>().unwrap());
        for host in 0..BURST {
            assert_eq!(throttle.wait(from("2001:db8::ff"), Kind::User, now), None);
            throttle.count_failure(from(&format!("2001:db8::{host}")), Kind::User, now);
        }
        assert_eq!(throttle.wait(from("2001:db8::ff"), Kind::User, now), Some(SPACING));
        assert_eq!(throttle.wait(from("2001:db8::ff"), Kind::User, now + SPACING), None);
        assert_eq!(throttle.wait(from("2001:db8::ff"), Kind::Key, now), None);
        assert_eq!(throttle.wait(from("2001:db8:1::"), Kind::User, now), None);
        assert_eq!(from("::ffff:127.0.0.1"), from("127.0.0.1"));
    }
}
