//! Caches by name: those of the process, or those of the test scope that this thread is in.

mod environment;

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use cachekit_backends::{Error, ErrorKind};
use parking_lot::RwLock;

use crate::{cache::Cache, engine::spec::declare_interop};

const DEFAULT: &str = "default";

static PROCESS: LazyLock<Arc<Registry>> = LazyLock::new(Arc::default);

/// Whether any thread has ever entered a scope. Until then, a hit need not ask.
static SCOPES_USED: AtomicBool = AtomicBool::new(false);

thread_local!(static SCOPE: RefCell<Option<Arc<Registry>>> = const { RefCell::new(None) });

#[derive(Debug, Default)]
pub(crate) struct Registry {
    default: OnceLock<Cache>,
    others: RwLock<HashMap<String, Cache>>,
    /// Whether the default cache answers to names that are not registered.
    catch_all: bool,
    #[cfg(feature = "metrics")]
    pub(crate) fed: parking_lot::Mutex<crate::stats::export::recorder::Fed>,
}

impl Registry {
    pub(crate) fn for_scope(cache: Cache) -> Self {
        declare_interop(&cache.store, None);
        Self { default: cache.into(), catch_all: true, ..Self::default() }
    }

    pub(crate) fn current() -> Arc<Self> {
        scope().unwrap_or_else(|| PROCESS.clone())
    }

    fn default_cache(&self) -> Cache {
        let from_environment = || {
            let cache = environment::default_cache();
            declare_interop(&cache.store, Some(DEFAULT));
            cache
        };
        self.default.get_or_init(from_environment).clone()
    }

    /// Each cache once, under its first name. It does not make the default one.
    pub(crate) fn caches(&self) -> Vec<(String, Cache)> {
        let mut others: Vec<_> = self.others.read().clone().into_iter().collect();
        others.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        let default = self.default.get().map(|cache| (DEFAULT.to_owned(), cache.clone()));
        let mut seen = HashSet::new();
        let all = default.into_iter().chain(others);
        all.filter(|(_, cache)| seen.insert(Arc::as_ptr(&cache.store))).collect()
    }

    pub(crate) fn named(&self, name: &str) -> Result<Cache, Error> {
        let registered = self.others.read().get(name).cloned();
        registered
            .or_else(|| (name == DEFAULT || self.catch_all).then(|| self.default_cache()))
            .ok_or_else(|| {
                Error::new(ErrorKind::NotRegistered, format!("no cache is registered as {name:?}"))
            })
    }

    #[cfg(feature = "toml")]
    pub(crate) fn check_free(&self, name: &str) -> Result<(), Error> {
        let in_use = name == DEFAULT && self.default.get().is_some();
        if in_use || self.others.read().contains_key(name) { Err(taken(name)) } else { Ok(()) }
    }

    /// Registers all of `caches`, whose names differ, or none.
    pub(crate) fn register_all(&self, caches: Vec<(String, Cache)>) -> Result<(), Error> {
        caches.iter().for_each(|(name, cache)| declare_interop(&cache.store, Some(name)));
        let (mut default, named): (Vec<_>, Vec<_>) =
            caches.into_iter().partition(|(name, _)| name == DEFAULT);
        let mut others = self.others.write();
        if let Some((name, _)) = named.iter().find(|(name, _)| others.contains_key(name)) {
            return Err(taken(name));
        }
        if let Some((_, cache)) = default.pop() {
            self.default.set(cache).map_err(|_| taken(DEFAULT))?;
        }
        others.extend(named);
        Ok(())
    }
}

fn taken(name: &str) -> Error {
    let problem = if name == DEFAULT {
        "the default cache is registered or in use already; register it before anything uses it"
            .to_owned()
    } else {
        format!("a cache is registered as {name:?} already")
    };
    Error::new(ErrorKind::AlreadyRegistered, problem)
}

/// Whether [`scope`] could be `Some`.
#[inline(always)]
pub(crate) fn scopes_used() -> bool {
    SCOPES_USED.load(Relaxed)
}

pub(crate) fn scope() -> Option<Arc<Registry>> {
    SCOPE.try_with(|scope| scope.borrow().clone()).ok().flatten()
}

/// Puts this thread in a scope until it is dropped.
#[derive(Debug)]
pub(crate) struct Entered(Option<Arc<Registry>>);

impl Entered {
    pub(crate) fn new(scope: Arc<Registry>) -> Self {
        SCOPES_USED.store(true, Relaxed);
        Self(SCOPE.try_with(|current| current.replace(Some(scope))).ok().flatten())
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _left = SCOPE.try_with(|current| current.replace(self.0.take()));
    }
}

/// Gives `cache` the name that functions ask for with `cache = "name"`.
///
/// Until then, such a function runs uncached and logs one error. Registering `"default"` replaces
/// the cache that the environment would give, and must come before its first use.
///
/// # Errors
///
/// [`AlreadyRegistered`](ErrorKind::AlreadyRegistered) if the name is taken.
///
/// ```
/// # use cachekit::Cache;
/// cachekit::register("sessions", Cache::builder().ttl("30m").build()?)?;
/// assert!(cachekit::named("sessions")?.health().is_healthy());
/// # Ok::<(), cachekit::Error>(())
/// ```
pub fn register(name: impl Into<String>, cache: Cache) -> Result<(), Error> {
    Registry::current().register_all(vec![(name.into(), cache)])
}

/// The cache that is registered as `name`.
///
/// # Errors
///
/// [`NotRegistered`](ErrorKind::NotRegistered) if there is none.
///
/// ```
/// let error = cachekit::named("nobody").unwrap_err();
/// assert_eq!(error.kind(), cachekit::ErrorKind::NotRegistered);
/// ```
pub fn named(name: &str) -> Result<Cache, Error> {
    Registry::current().named(name)
}

/// The cache of functions that name no other.
///
/// Unless one was registered as `"default"`, it is made on first use from `CACHEKIT_REDIS_URL` (or
/// else `REDIS_URL`), `CACHEKIT_MASTER_KEY`, `CACHEKIT_PREVIOUS_MASTER_KEYS` and `CACHEKIT_DISABLE`.
/// `CACHEKIT_REDIS_URL=off` keeps it from any Redis. If one of cachekit's own variables is wrong, it caches
/// nothing, though `local` functions outlast a wrong URL. If `REDIS_URL` is wrong, it works as while
/// Redis is away. [`check`](crate::check) says why.
///
/// ```
/// #[cachekit::cache(namespace = "geometry")]
/// fn square(n: u64) -> u64 { n * n }
///
/// square(3);
/// cachekit::default_cache().blocking().clear_namespace("geometry")?;
/// assert_eq!(square_entry(3).peek()?, None);
/// # Ok::<(), cachekit::Error>(())
/// ```
pub fn default_cache() -> Cache {
    Registry::current().default_cache()
}
