//! What the files under test import from the rest of the library.

pub(crate) mod sync {
    use shuttle::sync::MutexGuard;
    pub(crate) use shuttle::{
        sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize},
        thread_local,
    };

    /// Each schedule gets a new one.
    macro_rules! global {
        (static $name:ident: $ty:ty = $value:expr;) => {
            shuttle::lazy_static! { static ref $name: $ty = $value; }
        };
    }
    pub(crate) use global;

    #[derive(Default)]
    pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(shuttle::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub(crate) fn thread_number() -> usize {
        usize::from(shuttle::thread::current().id()) + 1
    }

    /// Some threads own a stripe of a table's lock, and others share one.
    pub(crate) fn thread_slot() -> usize {
        thread_number() * 3 - 3
    }

    pub(crate) fn back_off(_: &mut u32) {
        shuttle::thread::yield_now();
    }
}

pub(crate) mod settings {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) enum Eviction {
        TinyLfu,
        Lru,
        Fifo,
    }
}

/// A scenario sweeps when it wants to.
pub(crate) mod housekeeper {
    pub(crate) const BATCH: usize = 2;

    pub(crate) trait Sweep {
        fn sweep(&self, pace: &mut Pace);
    }

    pub(crate) struct Pace;

    impl Pace {
        pub(crate) fn breathe(&mut self) {}
    }

    pub(crate) fn start() {}
}

/// Time stands still, so that a schedule can be replayed.
pub(crate) mod clock {
    use std::{
        ops::{Add, Sub},
        time::Duration,
    };

    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub(crate) struct Moment(u64);

    impl Moment {
        pub(crate) const NEVER: Self = Self(u64::MAX);

        pub(crate) fn to_bits(self) -> u64 {
            self.0
        }

        pub(crate) fn from_bits(seconds: u64) -> Self {
            Self(seconds)
        }

        pub(crate) fn since(self, earlier: Self) -> Duration {
            Duration::from_secs(self.0 - earlier.0)
        }
    }

    impl Add<Duration> for Moment {
        type Output = Self;

        fn add(self, duration: Duration) -> Self {
            Self(self.0 + duration.as_secs())
        }
    }

    impl Sub<Duration> for Moment {
        type Output = Self;

        fn sub(self, duration: Duration) -> Self {
            Self(self.0 - duration.as_secs())
        }
    }

    pub(crate) struct Clock;

    impl Clock {
        pub(crate) fn now(&self) -> Moment {
            Moment(coarse_second())
        }

        pub(crate) fn is_before(&self, moment: Moment) -> bool {
            self.now() < moment
        }

        pub(crate) fn safe_second(&self, moment: Moment) -> u64 {
            moment.0
        }
    }

    pub(crate) fn coarse_second() -> u64 {
        7
    }
}
