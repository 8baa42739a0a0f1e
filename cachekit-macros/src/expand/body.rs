//! The function's new body, which holds the old one once.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Expr, FnArg, Ident, ItemFn, Safety, Stmt, Type};

use super::{
    local, private,
    site::{Use, placed, site},
};
use crate::{
    batch::Passing,
    mentions::Mentions,
    model::Model,
    options::OnError,
    signature::{Argument, Style, plain_bindings},
    types::{Features, bare},
};

pub(super) fn memoized(model: &Model) -> ItemFn {
    let mut function = model.function.clone();
    let (private, call, fault, returned) =
        (private(model), local("call"), local("fault"), &model.returned);
    let site = site(model, Use::Call);
    let fallible = model.options.stale_if_error.as_ref().map(|option| {
        let check = placed(quote!(#private::require_fallible), option.span());
        quote!(#check::<#returned>();)
    });
    let (detached, rebound) = (detached(model), rebound(model));
    if detached.is_some() || rebound.is_some() {
        // The body has its own copies of the arguments, and only those need `mut`.
        for input in &mut function.sig.inputs {
            if let FnArg::Typed(typed) = input {
                *typed.pat = plain_bindings(&typed.pat).1;
            }
        }
    }
    let (ahead, body) = detached.unwrap_or_else(|| inline(model));
    let (ids, (copies, bind_ids)) =
        (rebound.as_ref().map(|_| local("ids")), rebound.unwrap_or_default());
    // A batch holds no lock, and a call must let go of its own before any of the user's statements.
    let (site, ready) = match (&model.style, &model.ids) {
        (_, Some(_)) => (site, quote!()),
        (Style::BoxedOther(_), None) => (quote!(#private::apart(|| #site).ready()), quote!()),
        (_, None) => (quote!(#private::apart(|| #site)), quote!(.ready())),
    };
    let run = match model.style {
        Style::Sync => {
            quote!(#call.run(move |#fault, #ids| -> #returned { #copies #bind_ids #body }))
        }
        // The first `return` gives the block its type, so that `?` in the body can convert.
        _ => quote!(#call #ready.run_async(move |#fault, #ids| {
            #copies
            async move {
                if let #private::Some(#call) = #private::nothing::<#returned>() {
                    return #call;
                }
                #bind_ids
                #body
            }
        })),
    };
    let begin = quote! {
        #fallible #[allow(clippy::used_underscore_binding, unused_mut)] let mut #call = #site; #ahead
    };
    let answer = match model.ids {
        Some(_) => quote!(#begin #run.await),
        None => quote!(#private::apart(|| { #begin #run }).await),
    };
    let whole = match model.style {
        Style::Sync => quote!(#begin #run),
        Style::Async => answer,
        // Like an `async fn`, it looks in the cache when it is first polled.
        Style::BoxedBlock => quote!(#private::Box::pin(async move { #answer })),
        Style::BoxedOther(_) => quote!(#begin #private::Box::pin(#run)),
    };
    function.block.stmts = vec![Stmt::Expr(Expr::Verbatim(whole), None)];
    function
}

/// For a `batch` body, which may run again: what copies the other arguments, and what binds the ids.
fn rebound(model: &Model) -> Option<(TokenStream, TokenStream)> {
    let (private, list, ids) = (private(model), local("ids"), model.ids.as_ref()?);
    let (mut copies, mut bind_ids) = (TokenStream::new(), TokenStream::new());
    for (argument, input) in model.arguments.iter().zip(&model.function.sig.inputs) {
        let FnArg::Typed(syn::PatType { pat, .. }) = input else { continue };
        let Argument { name, cfgs, features, .. } = argument;
        match (model.ids_in(argument).is_some(), &ids.passing) {
            (true, Passing::Slice) => bind_ids = quote!(let #pat = #list.as_slice();),
            (true, Passing::BorrowedVec) => bind_ids = quote!(let #pat = &#list;),
            (true, Passing::Vec) => bind_ids = quote!(let #pat = #list;),
            (false, _) if features.mutable.is_some() => {}
            (false, _) => {
                let copy = placed(quote!(#private::for_each_run), argument.span());
                copies
                    .extend(quote!(#(#cfgs)* #[allow(unused_variables)] let #pat = #copy(&#name);));
            }
        }
    }
    Some((copies, bind_ids))
}

fn awaited(model: &Model) -> Option<TokenStream> {
    (!matches!(model.style, Style::Sync)).then(|| quote!(.await))
}

/// What `on_error` does with a fault.
fn on_fault(model: &Model) -> TokenStream {
    let (private, fault, returned) = (private(model), local("fault"), &model.returned);
    let answer = match model.on_fault() {
        Some(OnError::Fallback(fallback)) => {
            let arguments =
                model.arguments.iter().map(|Argument { name, cfgs, .. }| quote!(#(#cfgs)* #name));
            let awaited = awaited(model);
            quote!(#fallback(#(#arguments),*) #awaited)
        }
        Some(_) => quote!(<#returned as #private::FromFault>::from_fault(#fault)),
        None => return quote!(),
    };
    quote!(if let #private::Some(#fault) = #fault { return #answer; })
}

/// The user's statements, after the patterns that the signature no longer applies.
fn statements(model: &Model) -> TokenStream {
    let patterns = model.arguments.iter().filter_map(|Argument { name, pattern, cfgs, .. }| {
        pattern.as_ref().map(|pattern| quote!(#(#cfgs)* let #pattern = #name;))
    });
    let statements = &model.body.stmts;
    // In a block of their own, items in them still come first.
    quote!(#(#patterns)* { #(#statements)* })
}

/// What goes ahead of the run, and the body for it, where the body stays in place.
fn inline(model: &Model) -> (TokenStream, TokenStream) {
    let (on_fault, statements, future) = (on_fault(model), statements(model), local("future"));
    let call = local("call");
    match &model.style {
        Style::BoxedOther(ty) => (
            quote!(let #future = #call.prepare(move || -> #ty { #statements });),
            quote!(#on_fault #future.take().await),
        ),
        _ => (quote!(), quote!(#on_fault #statements)),
    }
}

/// Like [`inline`], but with the body in a nested function, which a refresh can also call on copies
/// of the arguments. `None` if there is no refresh, or the signature rules copies out.
fn detached(model: &Model) -> Option<(TokenStream, TokenStream)> {
    let (options, signature) = (&model.options, &model.function.sig);
    let refreshes = options.refresh_ahead.is_some()
        || options.stale_while_revalidate.is_some()
        || options.soft_timeout.is_some();
    let (on_fault, statements) = (on_fault(model), statements(model));
    let stands_alone = signature.generics.params.is_empty()
        && !matches!(signature.safety, Safety::Unsafe(_))
        && !matches!(model.style, Style::BoxedOther(_))
        && Features::of(&model.returned).borrow.is_none()
        && !Mentions::of(quote!(#signature #on_fault #statements))
            .has(&Ident::new("Self", Span::call_site()));
    if !refreshes || !stands_alone || model.ids.is_some() {
        return None;
    }
    let (copies, uses): (Vec<_>, Vec<_>) =
        model.arguments.iter().map(|argument| copy(model, argument)).collect::<Option<_>>()?;

    let (private, call, fault, returned) =
        (private(model), local("call"), local("fault"), &model.returned);
    let (nested, inputs, awaited) =
        (format_ident!("__cachekit_body"), &signature.inputs, awaited(model));
    let names = model.arguments.iter().map(|argument| &argument.name);
    let (asyncness, refresh) = match (&awaited, quote!(#nested(#private::None #(, #uses)*))) {
        (Some(_), refresh) => (quote!(async), quote!(#private::block_on(#refresh))),
        (None, refresh) => (quote!(), refresh),
    };
    let ahead = quote! {
        #asyncness fn #nested(#fault: #private::Fault, #inputs) -> #returned {
            #on_fault
            #statements
        }
        #[allow(unused_mut)]
        let mut #call = {
            use #private::Otherwise as _;
            #call.with_background(#private::probe::<#returned>().sender(), || {
                #(#copies)*
                #private::Some(move || #refresh)
            })
        };
    };
    Some((ahead, quote!(#nested(#fault #(, #names)*) #awaited)))
}

/// A statement that copies `argument` for another thread if its type allows, and the expression that
/// passes the copy to the body.
fn copy(model: &Model, argument: &Argument) -> Option<(TokenStream, TokenStream)> {
    let (private, name) = (private(model), &argument.name);
    let ty = argument
        .ty
        .as_ref()
        .filter(|_| argument.cfgs.is_empty() && argument.features.opaque.is_none())?;
    match bare(ty) {
        _ if argument.features.borrow.is_none() => {
            Some((quote!(let #name = #private::probe::<#ty>().give(&#name)?;), quote!(#name())))
        }
        Type::Reference(reference) if reference.mutability.is_none() => {
            let (lent, inner) = (&reference.elem, Features::of(&reference.elem));
            inner.borrow.or(inner.dynamic).is_none().then(|| {
                (
                    quote!(let #name = #private::probe::<#lent>().lend(#name)?;),
                    quote!(#private::lent(&#name)),
                )
            })
        }
        _ => None,
    }
}
