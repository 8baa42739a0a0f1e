//! Literals in `key` and `tenant`. Text that names arguments is a format string, as a tag is.

use proc_macro2::{Span, TokenStream};
use quote::quote_spanned;
use syn::{Expr, Lit};

use crate::{
    meta::{literal, ungrouped},
    options::Options,
    signature::Argument,
    tags::Template,
};

const CONSTANT_KEY: &str = "this key is a constant, so all calls share one entry; name arguments as in `key = \"user:{id}\"`, remove `key` to use them all, or write `key = ()` for a constant key";
const CONSTANT_TEXT: &str = "this text is a constant, since its braces are not placeholders for arguments; name one as in \"user:{id}\", or put the text in a `const`";

/// A literal that is probably not meant as the constant that it is.
pub(crate) struct Warning {
    pub(crate) at: Span,
    pub(crate) message: &'static str,
}

/// Rewrites each format string as a call of `format_args!`.
pub(crate) fn interpolate(options: &mut Options, arguments: &[Argument]) -> Vec<Warning> {
    let mut rewriter = Rewriter { private: options.private(), arguments, warnings: Vec::new() };
    if let Some(key) = &mut options.key {
        rewriter.rewrite(&mut key.0);
        if let Some(at) = constant(&key.0) {
            rewriter.warnings = vec![Warning { at, message: CONSTANT_KEY }];
        }
    }
    if let Some(tenant) = &mut options.tenant {
        rewriter.rewrite(&mut tenant.value.0);
    }
    rewriter.warnings
}

/// Where the literal is, if that is all of `expr`.
fn constant(expr: &Expr) -> Option<Span> {
    match ungrouped(expr) {
        Expr::Paren(inner) => constant(&inner.expr),
        Expr::Reference(inner) => constant(&inner.expr),
        Expr::Unary(inner) => constant(&inner.expr),
        other => literal(other).map(Lit::span),
    }
}

struct Rewriter<'a> {
    private: TokenStream,
    arguments: &'a [Argument],
    warnings: Vec<Warning>,
}

impl Rewriter<'_> {
    fn rewrite(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Group(inner) => self.rewrite(&mut inner.expr),
            Expr::Paren(inner) => self.rewrite(&mut inner.expr),
            Expr::Reference(inner) => self.rewrite(&mut inner.expr),
            Expr::Tuple(tuple) => tuple.elems.iter_mut().for_each(|it| self.rewrite(it)),
            _ => {
                let Some(Lit::Str(text)) = literal(expr) else { return };
                let (at, private) = (text.span(), &self.private);
                match Template::parse(text, self.arguments) {
                    Ok(Template { tokens, varies: true, valid: true }) => {
                        *expr =
                            Expr::Verbatim(quote_spanned!(at=> #private::format_args!(#tokens)));
                    }
                    _ if has_placeholder(&text.value()) => {
                        self.warnings.push(Warning { at, message: CONSTANT_TEXT });
                    }
                    _ => {}
                }
            }
        }
    }
}

fn has_placeholder(text: &str) -> bool {
    text.replace("{{", "").split_once('{').is_some_and(|(_, rest)| rest.contains('}'))
}
