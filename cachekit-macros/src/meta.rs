//! The syntax of one option: `name`, `name = value` or `name(items)`.

use std::ops::Deref;

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::{
    Expr, Lit, Meta, Path, Result, Token,
    parse::{Parse, ParseStream, Parser},
    punctuated::Punctuated,
    spanned::Spanned,
};

pub(crate) fn mistake(at: &impl Spanned, message: impl std::fmt::Display) -> syn::Error {
    syn::Error::new(at.span(), message)
}

/// Looks through the invisible group that `macro_rules!` puts around a fragment.
pub(crate) fn ungrouped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => ungrouped(&group.expr),
        other => other,
    }
}

pub(crate) fn literal(expr: &Expr) -> Option<&Lit> {
    if let Expr::Lit(literal) = ungrouped(expr) { Some(&literal.lit) } else { None }
}

/// One item of a list.
pub(crate) enum NestedMeta {
    Meta(Box<Meta>),
    Lit(Lit),
}

impl NestedMeta {
    pub(crate) fn parse_list(tokens: TokenStream) -> Result<Punctuated<Self, Token![,]>> {
        Punctuated::parse_terminated.parse2(tokens)
    }
}

impl Parse for NestedMeta {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        if input.peek(Lit) { input.parse().map(Self::Lit) } else { input.parse().map(Self::Meta) }
    }
}

impl ToTokens for NestedMeta {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        match self {
            Self::Meta(meta) => meta.to_tokens(tokens),
            Self::Lit(literal) => literal.to_tokens(tokens),
        }
    }
}

/// The value of an option. A type implements one of the two methods.
pub(crate) trait FromMeta: Sized {
    fn from_meta(meta: &Meta) -> Result<Self> {
        match meta {
            Meta::NameValue(given) => Self::from_expr(&given.value),
            Meta::Path(_) => Err(mistake(meta, "Unexpected meta-item format `word`")),
            Meta::List(_) => Err(mistake(meta, "Unexpected meta-item format `list`")),
        }
    }

    fn from_expr(expr: &Expr) -> Result<Self> {
        Err(mistake(expr, "this option takes no value"))
    }
}

impl FromMeta for bool {
    fn from_meta(meta: &Meta) -> Result<Self> {
        let advice = "expected `true` or `false`";
        match meta {
            Meta::Path(_) => Ok(true),
            Meta::List(_) => Err(mistake(meta, advice)),
            Meta::NameValue(given) => match literal(&given.value) {
                Some(Lit::Bool(switch)) => Ok(switch.value),
                Some(Lit::Str(text)) => text.value().parse().map_err(|_| mistake(text, advice)),
                _ => Err(mistake(&given.value, advice)),
            },
        }
    }
}

impl FromMeta for Path {
    fn from_expr(expr: &Expr) -> Result<Self> {
        let path = match (literal(expr), ungrouped(expr)) {
            (Some(Lit::Str(text)), _) => text.parse().ok(),
            (_, Expr::Path(path)) => Some(path.path.clone()),
            _ => None,
        };
        path.ok_or_else(|| mistake(expr, "expected a path"))
    }
}

/// A value, and where it is written.
pub(crate) struct SpannedValue<T> {
    pub(crate) value: T,
    span: Span,
}

impl<T> SpannedValue<T> {
    pub(crate) fn span(&self) -> Span {
        self.span
    }
}

impl<T> Deref for SpannedValue<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: FromMeta> FromMeta for SpannedValue<T> {
    fn from_meta(meta: &Meta) -> Result<Self> {
        let span = match meta {
            Meta::Path(path) => path.span(),
            Meta::List(list) => list.tokens.span(),
            Meta::NameValue(given) => given.value.span(),
        };
        Ok(Self { value: T::from_meta(meta)?, span })
    }
}
