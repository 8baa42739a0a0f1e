//! Random faults, with calm spells between them.

use std::{
    thread,
    time::{Duration, Instant},
};

use cachekit_testbed::{Fault, Proxy, Redis};
use fastrand::Rng;

const NETWORK: [Fault; 6] = [
    Fault::Refused,
    Fault::Reset,
    Fault::Frozen,
    Fault::CutMidReply,
    Fault::Slow(Duration::from_millis(100)),
    Fault::Throttled(200_000),
];

/// Gives the number of faults. All have ended when it returns.
pub fn run(redis: &Redis, proxies: &[Proxy], mut random: Rng, end: Instant) -> u32 {
    let pass = |millis| {
        let left = end.saturating_duration_since(Instant::now());
        thread::sleep(Duration::from_millis(millis).min(left));
    };
    let mut faults = 0;
    loop {
        pass(random.u64(300..2000));
        if Instant::now() >= end {
            return faults;
        }
        faults += 1;
        let (proxy, length) = (&proxies[random.usize(..proxies.len())], random.u64(50..2000));
        match random.u8(..12) {
            0 => {
                redis.stop();
                pass(length);
                redis.restart();
            }
            1 => {
                redis.pause();
                pass(length);
                redis.resume();
            }
            2 => {
                redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
                pass(length);
                redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
            }
            3 => redis.run(&["SCRIPT", "FLUSH"]),
            4 => redis.run(&["FLUSHALL"]),
            5 => proxy.heal_new_connections_only(),
            other => {
                proxy.set(NETWORK[usize::from(other) - 6]);
                pass(length);
                proxy.heal();
            }
        }
    }
}
