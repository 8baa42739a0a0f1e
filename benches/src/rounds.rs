//! Taking samples, and reducing them.

use std::time::Instant;

/// The median sample of each contestant. They take turns, and another one starts each round, so a
/// change in the machine's speed falls on all alike.
pub fn medians<const N: usize>(
    rounds: usize,
    contestants: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..rounds {
        for turn in (round..round + N).map(|turn| turn % N) {
            samples[turn].push(contestants[turn]());
        }
    }
    samples.map(|mut samples| percentile(&mut samples, 50))
}

/// By nearest rank.
pub fn percentile(samples: &mut [f64], percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

/// The nanoseconds that each of `calls` took, if they began at `start`.
pub fn nanos_each(start: Instant, calls: usize) -> f64 {
    start.elapsed().as_nanos() as f64 / calls as f64
}
