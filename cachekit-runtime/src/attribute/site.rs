//! The static in each annotated function, and the fast hit.

use std::{
    any::{Any, TypeId, type_name},
    hint::cold_path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use cachekit_backends::Error;

use super::{
    binding::{Bound, Setup},
    call::{Call, Missed, State},
    handles::{AnyEntry, AnyFunction},
    inputs::{Details, Key},
    miss::Miss,
    shape::Kit,
};
use crate::{
    engine::{request::Request, spec::Spec},
    local::key::KeyRef,
    registry::{self, Registry},
    stats::Count,
};

/// One instantiation of the function. A static in a generic function is shared by all of them.
struct Instance {
    /// [`marker`] of an `S` and a `V`, and `bound` is a `Bound<V>`.
    marker: TypeId,
    bound: Arc<dyn Any + Send + Sync>,
    next: OnceLock<Box<Instance>>,
}

#[inline(always)]
fn marker<S, V: 'static>() -> TypeId {
    typeid::of::<(S, V)>()
}

pub struct Site {
    spec: &'static Spec,
    first: OnceLock<Instance>,
    complained: AtomicBool,
}

impl Site {
    pub const fn new(spec: &'static Spec) -> Self {
        Self { spec, first: OnceLock::new(), complained: AtomicBool::new(false) }
    }

    /// Begins a call. The type of the closure `configure` is what identifies the function: it is
    /// different for each enclosing type and each set of generic arguments.
    // Without optimization, inlining would only add to each frame of a recursive function.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn call<R, V: 'static, S: FnOnce(&mut Setup<V>)>(
        &self,
        kit: Kit<R, V>,
        configure: S,
        write_key: impl FnOnce(&mut Key),
        write_details: impl FnOnce(&mut Details),
    ) -> Call<'_, R, V> {
        let mut key = Key::new();
        write_key(&mut key);
        // The bytes come first: after a call, the compiler no longer knows their length.
        if let Some(arguments) = key.bytes()
            && let Some(bound) = self.known::<S, V>()
            && let Some(value) = bound.table.hit(KeyRef::of(arguments))
        {
            bound.function.counters.add(Count::DecodedHit);
            let length = arguments.len();
            key.discard(length);
            return Call::new(kit, State::Hit(value));
        }
        cold_path();
        Call::new(kit, State::Miss(self.miss(kit, configure, &mut key, write_details)))
    }

    #[inline(never)]
    fn miss<R, V: 'static, S: FnOnce(&mut Setup<V>)>(
        &self,
        kit: Kit<R, V>,
        configure: S,
        key: &mut Key,
        write_details: impl FnOnce(&mut Details),
    ) -> Box<Missed<R>> {
        let begin = |Bound { function, .. }: &Bound<V>, has_looked| {
            let mut details = Details::of(key);
            if function.policy.active {
                write_details(&mut details);
            }
            Missed::new(Miss::begin(function, key.checked(), details.0, has_looked), kit.shape)
        };
        if let Some(bound) = self.known::<S, V>() {
            return begin(bound, true);
        }
        match self.bind(kit.setup, configure) {
            Ok(bound) => begin(&bound, false),
            Err(cause) => {
                if !self.complained.swap(true, Relaxed) {
                    let Spec { module, function, .. } = self.spec;
                    tracing::error!(target: "cachekit", "{module}::{function} runs uncached: {cause}");
                }
                Missed::new(Miss::uncached(self.spec.fails_closed.then_some(cause)), kit.shape)
            }
        }
    }

    /// The handle behind `_entry`.
    pub fn entry<R, V: 'static, S: FnOnce(&mut Setup<V>)>(
        &self,
        kit: Kit<R, V>,
        configure: S,
        write_key: impl FnOnce(&mut Key),
        write_details: impl FnOnce(&mut Details),
    ) -> AnyEntry<R> {
        let mut key = Key::new();
        write_key(&mut key);
        let mut details = Details::of(&mut key);
        write_details(&mut details);
        let request = self.bind(kit.setup, configure).and_then(|bound| {
            let request = key
                .checked()
                .and_then(|arguments| Request::new(&bound.function, arguments, details.0));
            let refused = |cause: Error| cause.context("the key was refused");
            request.map(Arc::new).map_err(refused)
        });
        AnyEntry { request, shape: kit.shape }
    }

    /// The handle behind `_cache`.
    pub fn function<R, V: 'static, S: FnOnce(&mut Setup<V>)>(
        &self,
        kit: Kit<R, V>,
        configure: S,
    ) -> AnyFunction {
        AnyFunction(self.bind(kit.setup, configure).map(|bound| bound.function.clone()))
    }

    /// The binding that an earlier call left, which only holds outside test scopes.
    #[inline(always)]
    fn known<S, V: 'static>(&self) -> Option<&Bound<V>> {
        if registry::scopes_used() && registry::scope().is_some() {
            return None;
        }
        let mut instance = self.first.get()?;
        while instance.marker != marker::<S, V>() {
            instance = instance.next.get()?;
        }
        // SAFETY: `bind` makes every instance, and checks the type that its marker names. The `Arc` lives
        // as long as `self`. Checking again with `downcast_ref` made a hit take 30 ns instead of 19.
        #[allow(unsafe_code)]
        Some(unsafe { &*Arc::as_ptr(&instance.bound).cast::<Bound<V>>() })
    }

    fn bind<V: 'static, S: FnOnce(&mut Setup<V>)>(
        &self,
        setup: fn() -> Setup<V>,
        configure: S,
    ) -> Result<Arc<Bound<V>>, Error> {
        let cache = Registry::current().named(self.spec.cache)?;
        let mut setup = setup();
        configure(&mut setup);
        let (bound, erased) = setup.bind(self.spec, type_name::<S>(), &cache)?;
        if registry::scope().is_none() && erased.is::<Bound<V>>() {
            let marker = marker::<S, V>();
            let own = || Instance { marker, bound: erased.clone(), next: OnceLock::new() };
            let mut instance = self.first.get_or_init(own);
            while instance.marker != marker {
                instance = instance.next.get_or_init(|| Box::new(own()));
            }
        }
        Ok(bound)
    }
}
