//! The `_entry` and `_cache` functions.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::ext::IdentExt;

use super::{
    private,
    site::{Use, inputs, site},
};
use crate::{
    lints::allowances,
    model::Model,
    signature::{Argument, Style, cfgs},
    types::without_elision,
};

pub(super) fn handles(model: &Model) -> TokenStream {
    let (private, function) = (private(model), &model.function);
    let (visibility, cfgs, name) =
        (&function.vis, cfgs(&function.attrs), function.sig.ident.unraw());
    let (generics, bounds) = (&function.sig.generics, &function.sig.generics.where_clause);
    let returned = without_elision(&model.returned);
    let (returned, one_id) = match model.ids.as_ref().map(|ids| &ids.name) {
        Some(id) => (
            quote!(#private::Outcome<<#returned as #private::Rows>::Value>),
            quote!(let #id = &#id;),
        ),
        None => (quote!(#returned), quote!()),
    };
    let (entry_type, cache_type, convert) = match model.style {
        Style::Sync => {
            (quote!(BlockingEntry), quote!(BlockingFunctionCache), quote!(into_blocking))
        }
        _ => (quote!(Entry), quote!(FunctionCache), quote!(into_async)),
    };

    let inputs = inputs(model);
    let needed = |argument: &&Argument| {
        model.is_keyed(argument) || argument.is_in(&inputs) || argument.features.opaque.is_some()
    };
    let parameters = model.arguments.iter().filter(needed).map(|argument| {
        let Argument { name, ty, cfgs, .. } = argument;
        match model.ids_in(argument).map(|ids| &ids.element).or(ty.as_ref()) {
            Some(ty) => quote!(#(#cfgs)* #name: #ty),
            None => quote!(&#name),
        }
    });
    // What seems to mention an argument may not use it.
    let used = model.arguments.iter().filter(|argument| argument.is_in(&inputs));
    let used = used.map(|Argument { name, cfgs, .. }| quote!(#(#cfgs)* let _ = &#name;));

    // Lints leave code with this span alone, so an unused handle is no warning.
    let span = Span::call_site().located_at(name.span());
    let (entry, cache) =
        (format_ident!("{name}_entry", span = span), format_ident!("{name}_cache", span = span));
    let entry_doc = format!(
        "The cache entry of `{name}` for these arguments: `peek`, `set`, `invalidate` or `key`."
    );
    let cache_doc = format!("All cache entries of `{name}`: `clear` or `stats`.");
    let allowances = allowances(function);
    let (entry_site, cache_site) = (site(model, Use::Entry), site(model, Use::Function));
    quote! {
        #(#cfgs)*
        #[doc = #entry_doc]
        #[allow(clippy::all, clippy::pedantic, clippy::nursery)]
        #allowances
        #visibility fn #entry #generics(#(#parameters),*) -> #private::#entry_type<#returned> #bounds {
            #(#used)*
            #one_id
            #entry_site.#convert()
        }

        #(#cfgs)*
        #[doc = #cache_doc]
        #[allow(clippy::all, clippy::pedantic, clippy::nursery)]
        #allowances
        #visibility fn #cache #generics() -> #private::#cache_type #bounds {
            #cache_site.#convert()
        }
    }
}
