//! rayon's thread pools, in a build that has the `rayon` feature.

#[cfg(feature = "rayon")]
mod imp {
    #[inline]
    pub(crate) fn is_worker() -> bool {
        rayon_core::current_thread_index().is_some()
    }

    /// Has each worker of this thread's pool run `job` when it next looks for work.
    pub(crate) fn broadcast(job: impl Fn() + Send + Sync + 'static) {
        rayon_core::spawn_broadcast(move |_| job());
    }
}

#[cfg(not(feature = "rayon"))]
mod imp {
    pub(crate) fn is_worker() -> bool {
        false
    }

    pub(crate) fn broadcast(_: impl Fn()) {}
}

pub(super) use self::imp::{broadcast, is_worker};
