//! Separate caches for tests that run in parallel.

use std::{future::poll_fn, marker::PhantomData, pin::pin, sync::Arc};

use crate::{
    builder::CacheBuilder,
    cache::Cache,
    registry::{Entered, Registry},
};

/// A set of caches that replaces the process's own, for the threads and tasks that are inside it.
///
/// In a scope, every function uses the scope's cache, whatever `cache` it names, unless that name is
/// [registered](crate::register) inside the scope. The environment is not read.
///
/// ```
/// # use cachekit::{cache, testing::Scope};
/// #[cache]
/// fn square(n: u64) -> u64 { n * n }
///
/// for _test in 0..2 {
///     let _scope = Scope::new().enter();
///     square(3);
///     assert_eq!(square_cache().stats().misses, 1);
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Scope(Arc<Registry>);

impl Scope {
    /// A scope with an empty cache in memory, which has a master key for `secure` functions.
    pub fn new() -> Self {
        Self::in_memory(CacheBuilder::new())
    }

    /// A scope in which nothing is cached: every call runs its body.
    pub fn disabled() -> Self {
        Self::in_memory(CacheBuilder::new().disabled(true))
    }

    /// A scope with a cache of your making.
    pub fn with(cache: Cache) -> Self {
        Self(Arc::new(Registry::for_scope(cache)))
    }

    fn in_memory(builder: CacheBuilder) -> Self {
        #[cfg(feature = "secure")]
        let builder = builder.master_key(
            (0..4).map(|_| cachekit_backends::Token::random().to_string()).collect::<String>(),
        );
        Self::with(builder.build().unwrap_or_else(Cache::broken))
    }

    /// Puts this thread in the scope until the guard is dropped. That covers a `#[test]`, and a
    /// `#[tokio::test]` on one thread with all of its tasks.
    pub fn enter(&self) -> ScopeGuard {
        ScopeGuard { _entered: Entered::new(self.0.clone()), _this_thread: PhantomData }
    }

    /// Runs `future` in the scope, on whichever threads poll it.
    pub fn wrap<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let scope = self.clone();
        async move {
            let mut future = pin!(future);
            poll_fn(|context| {
                let _inside = scope.enter();
                future.as_mut().poll(context)
            })
            .await
        }
    }
}

impl Default for Scope {
    fn default() -> Self {
        Self::new()
    }
}

/// Keeps a thread in a [`Scope`].
#[derive(Debug)]
#[must_use = "the thread leaves the scope when this is dropped"]
pub struct ScopeGuard {
    _entered: Entered,
    _this_thread: PhantomData<*const ()>,
}
