//! The generated code: a static that describes the function, its key, and one call that takes the
//! body.

mod body;
mod handles;
mod site;

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::Ident;

use crate::model::Model;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let function = body::memoized(model);
    let handles = model.has_handles().then(|| handles::handles(model));
    quote!(#function #handles)
}

/// The module of all that generated code refers to.
fn private(model: &Model) -> TokenStream {
    model
        .options
        .krate
        .as_ref()
        .map_or_else(|| quote!(::cachekit::__private), |krate| quote!(#krate::__private))
}

/// A variable that the user's code can neither see nor shadow.
fn local(name: &str) -> Ident {
    Ident::new(&format!("__cachekit_{name}"), Span::mixed_site())
}
