//! Latencies in fixed buckets, so that any two can be added and none grows.

use std::time::Duration;

/// Upper bounds in microseconds. One more bucket takes the rest.
const BOUNDS: [u64; 19] = [
    10, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 60_000_000,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Bucket {
    count: u64,
    /// Kept for each bucket, so that a recorder can be given samples with the right sum.
    sum: Duration,
}

/// How long something took, in buckets from 10 µs to a minute.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram([Bucket; BOUNDS.len() + 1]);

impl Histogram {
    /// How many times were recorded.
    pub fn count(&self) -> u64 {
        self.0.iter().map(|bucket| bucket.count).sum()
    }

    /// All of them together.
    pub fn sum(&self) -> Duration {
        self.0.iter().fold(Duration::ZERO, |sum, bucket| sum.saturating_add(bucket.sum))
    }

    /// Each bucket's upper bound, and how many times were no longer than that. The last has no bound.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        self.0.iter().enumerate().scan(0, |so_far, (at, bucket)| {
            *so_far += bucket.count;
            Some((BOUNDS.get(at).copied().map(Duration::from_micros), *so_far))
        })
    }

    /// An estimate of the time that a `share` of them, from 0 to 1, did not exceed: the mean of the
    /// bucket that it falls in. `None` if nothing was recorded.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = ((share.clamp(0.0, 1.0) * self.count() as f64).ceil() as u64).max(1);
        let Bucket { count, sum } =
            self.0[self.buckets().position(|(_, so_far)| so_far >= rank)?];
        Some(scale(sum, 1, count))
    }

    #[inline]
    pub(crate) fn bucket_of(nanos: u64) -> usize {
        // From the start, since only a quick body notices the search.
        BOUNDS.iter().take_while(|&&bound| bound * 1000 < nanos).count()
    }

    pub(crate) fn add(&mut self, bucket: usize, count: u64, sum: Duration) {
        self.0[bucket].add(Bucket { count, sum });
    }

    pub(crate) fn record(&mut self, time: Duration) {
        self.add(Self::bucket_of(time.as_nanos().try_into().unwrap_or(u64::MAX)), 1, time);
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| own.add(other));
    }

    /// The mean and the number of the times that each bucket has gained since it was `earlier`.
    #[cfg(feature = "metrics")]
    pub(crate) fn since(&self, earlier: &Self) -> impl Iterator<Item = (Duration, u64)> {
        self.0.iter().zip(earlier.0).filter(|(now, then)| now.count > then.count).map(
            |(now, then)| {
                let count = now.count - then.count;
                (scale(now.sum.saturating_sub(then.sum), 1, count), count)
            },
        )
    }
}

impl Bucket {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.sum = self.sum.saturating_add(other.sum);
    }
}

/// `time * times / parts`, which saturates, and is zero for no parts.
pub(crate) fn scale(time: Duration, times: u64, parts: u64) -> Duration {
    let nanos = time.as_nanos().saturating_mul(times.into()).checked_div(parts.into()).unwrap_or(0);
    Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos()))
}
