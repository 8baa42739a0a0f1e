//! The generated code: a static that describes the function, its key, and one call that takes the
//! body.

mod body;
mod handles;
mod site;

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::{Expr, Ident, Stmt};

use crate::{literals::Warning, model::Model};

pub(crate) fn expand(model: &Model) -> TokenStream {
    let mut function = body::memoized(model);
    function.block.stmts.splice(..0, model.warnings.iter().map(warning));
    let handles = model.has_handles().then(|| handles::handles(model));
    quote!(#function #handles)
}

/// On stable Rust, a macro can only warn by using something deprecated.
fn warning(&Warning { at, message }: &Warning) -> Stmt {
    let used = quote_spanned!(at=> CONSTANT_KEY);
    let item = quote! {
        const _: () = {
            #[deprecated(note = #message)]
            const CONSTANT_KEY: () = ();
            #used
        };
    };
    Stmt::Expr(Expr::Verbatim(item), None)
}

/// The module of all that generated code refers to.
fn private(model: &Model) -> TokenStream {
    model.options.private()
}

/// A variable that the user's code can neither see nor shadow.
fn local(name: &str) -> Ident {
    Ident::new(&format!("__cachekit_{name}"), Span::mixed_site())
}
