//! Loopback ports that stay reserved while nothing listens on them.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};

/// Below the ports that the kernel gives to clients, and so is a Cluster's bus, 10,000 higher.
const RANGE: std::ops::Range<u16> = 10_000..20_000;

/// A port for a server that must be told its number.
#[derive(Debug)]
pub struct Port {
    /// On 127.0.0.1.
    pub number: u16,
    /// The UDP port of the same number. It keeps other tests, in any process, away from a stopped
    /// server's TCP port.
    _claim: UdpSocket,
}

impl Port {
    /// It stays reserved until this is dropped.
    pub fn reserve() -> Self {
        // Not the thread's generator, which a test may have seeded.
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let mut random = fastrand::Rng::with_seed(seed);
        let claim = |number| {
            let claim = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            Some(Self { number, _claim: claim })
        };
        (0..1000).find_map(|_| claim(random.u16(RANGE))).expect("no loopback port is free")
    }
}
