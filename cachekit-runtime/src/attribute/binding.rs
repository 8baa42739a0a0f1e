//! Ties a function to its cache, once.

use std::{any::TypeId, fmt::Display, sync::Arc};

use cachekit_backends::Error;

use super::identity::{self, Generics};
use crate::{
    cache::Cache,
    engine::{
        function::Function,
        spec::{Intent, Spec},
        values::{Codec, Erased, Rule, Typed, Verdict},
    },
    local::decoded::Table,
};

/// A function on its cache, with its result type still known.
pub(crate) struct Bound<V> {
    pub(crate) table: Arc<Table<V>>,
    pub(crate) function: Arc<Function>,
}

/// One [`Bound`], with and without its type.
pub(crate) type Binding<V> = (Arc<Bound<V>>, Arc<Erased>);

/// What a [`Spec`] cannot hold, because it depends on types.
pub struct Setup<V> {
    /// [`bind`], for where the bounds on `V` are no longer in sight.
    binder: fn(Self, &Spec, &str, &Cache) -> Binding<V>,
    codec: Option<Codec>,
    generics: Generics,
    rules: Vec<Rule<V>>,
}

impl<V> Setup<V> {
    pub(crate) fn new(codec: Option<Codec>) -> Self
    where
        V: Clone + Send + Sync + 'static,
    {
        Self { binder: bind, codec, generics: Generics::default(), rules: Vec::new() }
    }

    pub fn type_parameter<T: ?Sized>(&mut self) {
        self.generics.push_type::<T>();
    }

    pub fn const_parameter(&mut self, value: impl Display) {
        self.generics.push_const(value);
    }

    pub(crate) fn rule(&mut self, rule: impl Fn(&V) -> Verdict + Send + Sync + 'static) {
        self.rules.push(Box::new(rule));
    }

    /// `closure` is the type name of a closure inside the function or one of its handles.
    pub(crate) fn bind(
        self,
        spec: &Spec,
        closure: &str,
        cache: &Cache,
    ) -> Result<Binding<V>, Error> {
        spec.obstacle(&cache.store)
            .map_or_else(|| Ok((self.binder)(self, spec, closure, cache)), Err)
    }
}

/// A function and its handles each come here, and get the same [`Bound`].
fn bind<V: Clone + Send + Sync + 'static>(
    setup: Setup<V>,
    spec: &Spec,
    closure: &str,
    cache: &Cache,
) -> Binding<V> {
    let store = &cache.store;
    let mut identity = identity::identity(spec, closure, &setup.generics);
    let origin = setup.generics.origin(spec, TypeId::of::<V>());
    let mut functions = cache.functions.lock();
    let namesakes =
        functions.entry(store.names.function(spec.namespace, &identity).to_string()).or_default();
    let mut known = namesakes.iter().filter(|(other, _)| *other == origin);
    if let Some(binding) =
        known.find_map(|(_, bound)| Some((bound.clone().downcast().ok()?, bound.clone())))
    {
        return binding;
    }
    // Items in two versions of a crate have the same path.
    let is_twin = !namesakes.is_empty() && spec.name.is_none();
    if is_twin {
        identity = format!("{identity}#{origin:x}");
    }
    let policy = spec.policy(store);
    let capacity = if policy.decoded { spec.capacity() } else { 0 };
    let table = store.table(capacity, spec.intent != Intent::Local);
    let values = Box::new(Typed { table: table.clone(), rules: setup.rules });
    let mut function = Function::new(
        store.clone(),
        policy,
        spec.namespace,
        identity,
        values,
        setup.codec,
        identity::fingerprint::<V>(),
    );
    // The fast hit has no storage key to report, so it is given a table in which it finds nothing.
    let table = if store.settings.events.reads { store.table(0, false) } else { table };
    if let Some(operation) = spec.interop {
        function.interoperate(operation);
    }
    let bound = Arc::new(Bound { table, function: Arc::new(function) });
    namesakes.push((origin, bound.clone()));
    cache.bound.lock().push(bound.function.clone());
    drop(functions);
    if is_twin && policy.l2 {
        tracing::warn!(
            target: "cachekit",
            "{} has the same path as another function; give each a `name`, or processes may confuse them",
            spec.place,
        );
    }
    (bound.clone(), bound)
}
