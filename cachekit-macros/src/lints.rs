//! Lint attributes, for generated code that repeats the user's names and types.

use proc_macro2::{TokenStream, TokenTree};
use quote::{format_ident, quote};
use syn::{
    Attribute, FnArg, ItemFn, Meta, Pat, PatIdent, Token, parse::Parser, parse_quote,
    punctuated::Punctuated,
};

use crate::mentions::Mentions;

/// An `allow` for each lint that `function` or one of its arguments allows, expects or warns of. The
/// function itself gives the warning.
pub(crate) fn allowances(function: &ItemFn) -> TokenStream {
    let of_arguments = function.sig.inputs.iter().flat_map(|input| match input {
        FnArg::Receiver(receiver) => &receiver.attrs,
        FnArg::Typed(typed) => &typed.attrs,
    });
    let attributes = function.attrs.iter().chain(of_arguments);
    let allowed = attributes.filter_map(|it| allowance(&it.meta));
    quote!(#(#[#allowed])*)
}

/// Moves allowances to `function` from the arguments that its body binds again, where the lint then
/// comes up: patterns, and all of a `batch`.
pub(crate) fn widen(function: &mut ItemFn, batch: bool) {
    for input in &mut function.sig.inputs {
        let FnArg::Typed(typed) = input else { continue };
        if batch || !matches!(*typed.pat, Pat::Ident(PatIdent { by_ref: None, subpat: None, .. })) {
            typed.attrs.retain(|attribute| {
                let allowed = allowance(&attribute.meta);
                function
                    .attrs
                    .extend(allowed.iter().map(|it| -> Attribute { parse_quote!(#[#it]) }));
                // A `cfg_attr` may hold a `cfg` too.
                allowed.is_none() || Mentions::of(attribute).has(&format_ident!("cfg"))
            });
        }
    }
}

fn allowance(meta: &Meta) -> Option<TokenStream> {
    let list = meta.require_list().ok()?;
    if ["allow", "expect", "warn"].iter().any(|level| list.path.is_ident(level)) {
        let lints = &list.tokens;
        return Some(quote!(allow(#lints)));
    }
    if !list.path.is_ident("cfg_attr") {
        return None;
    }
    // A condition such as `true` is no `Meta`.
    let mut tokens = list.tokens.clone().into_iter();
    let is_comma = |token: &_| matches!(token, TokenTree::Punct(it) if it.as_char() == ',');
    let condition: TokenStream = tokens.by_ref().take_while(|token| !is_comma(token)).collect();
    let attributes =
        Punctuated::<Meta, Token![,]>::parse_terminated.parse2(tokens.collect()).ok()?;
    let allowed: Vec<_> = attributes.iter().filter_map(allowance).collect();
    (!allowed.is_empty()).then(|| quote!(cfg_attr(#condition, #(#allowed),*)))
}
