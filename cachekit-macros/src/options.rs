//! The attribute's options, each parsed on its own.

use std::time::Duration;

use darling::{Error, FromMeta, Result, ast::NestedMeta, util::SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::{Expr, ExprLit, Ident, Lit, LitStr, Meta, Path, spanned::Spanned, visit_mut::VisitMut};

use crate::regroup::Regroup;

const NAME_BYTES: usize = 1024;

const NAMES: &str = "ttl, namespace, intent, cache, name, version, skip, key, tenant, capacity, l1, l2, \
    tags, cache_if, ttl_from, none_ttl, refresh_ahead, stale_while_revalidate, stale_if_error, \
    soft_timeout, on_error, batch, interop, handles, crate";

type Given<T> = Option<SpannedValue<T>>;

#[derive(FromMeta)]
pub(crate) struct Options {
    pub(crate) ttl: Given<Time>,
    pub(crate) namespace: Option<Text>,
    pub(crate) intent: Given<Intent>,
    pub(crate) cache: Option<Text>,
    pub(crate) name: Option<Text>,
    pub(crate) version: Option<Version>,
    pub(crate) skip: Option<Skip>,
    pub(crate) key: Option<Code>,
    pub(crate) tenant: Given<Code>,
    pub(crate) capacity: Given<Code>,
    pub(crate) l1: Given<bool>,
    pub(crate) l2: Given<bool>,
    pub(crate) tags: Given<Tags>,
    pub(crate) cache_if: Given<Code>,
    pub(crate) ttl_from: Given<Code>,
    pub(crate) none_ttl: Given<Time>,
    pub(crate) refresh_ahead: Given<Share>,
    pub(crate) stale_while_revalidate: Given<Time>,
    pub(crate) stale_if_error: Given<Time>,
    pub(crate) soft_timeout: Given<Time>,
    pub(crate) on_error: Given<OnError>,
    pub(crate) batch: Given<Batched>,
    pub(crate) interop: Option<Text>,
    pub(crate) handles: Option<bool>,
    #[darling(rename = "crate")]
    pub(crate) krate: Option<Path>,
}

impl Options {
    pub(crate) fn parse(arguments: TokenStream) -> Result<Self> {
        let items = NestedMeta::parse_meta_list(arguments)?;
        for item in &items {
            let name = match item {
                NestedMeta::Meta(meta) => meta.path().to_token_stream(),
                other => other.to_token_stream(),
            };
            if !NAMES.split(", ").any(|known| name.to_string() == known) {
                return Err(mistake(&name, format!("unknown option `{name}`; use one of {NAMES}")));
            }
        }
        Self::from_list(&items)
    }

    /// The freshness options, and where each is given.
    pub(crate) fn freshness(&self) -> [(&'static str, Option<Span>); 4] {
        [
            ("refresh_ahead", place(&self.refresh_ahead)),
            ("stale_while_revalidate", place(&self.stale_while_revalidate)),
            ("stale_if_error", place(&self.stale_if_error)),
            ("soft_timeout", place(&self.soft_timeout)),
        ]
    }
}

pub(crate) fn place<T>(option: &Given<T>) -> Option<Span> {
    option.as_ref().map(SpannedValue::span)
}

pub(crate) fn mistake(at: &impl Spanned, message: impl std::fmt::Display) -> Error {
    syn::Error::new(at.span(), message).into()
}

/// Looks through the invisible group that `macro_rules!` puts around a fragment.
pub(crate) fn ungrouped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => ungrouped(&group.expr),
        other => other,
    }
}

fn regrouped(expr: &Expr) -> Expr {
    let mut expr = ungrouped(expr).clone();
    Regroup.visit_expr_mut(&mut expr);
    expr
}

fn literal(expr: &Expr) -> Option<&Lit> {
    match ungrouped(expr) {
        Expr::Lit(ExprLit { lit, .. }) => Some(lit),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intent {
    Default,
    Minimal,
    Production,
    Secure,
    Local,
}

impl FromMeta for Intent {
    fn from_expr(expr: &Expr) -> Result<Self> {
        let name =
            if let Some(Lit::Str(text)) = literal(expr) { text.value() } else { String::new() };
        match name.as_str() {
            "default" => Ok(Self::Default),
            "minimal" => Ok(Self::Minimal),
            "production" => Ok(Self::Production),
            "secure" => Ok(Self::Secure),
            "local" => Ok(Self::Local),
            _ => Err(mistake(
                expr,
                r#"unknown intent; use "default", "minimal", "production", "secure" or "local""#,
            )),
        }
    }
}

/// An expression as it was written. darling would parse the inside of a string literal.
pub(crate) struct Code(pub(crate) Expr);

impl FromMeta for Code {
    fn from_expr(expr: &Expr) -> Result<Self> {
        Ok(Self(regrouped(expr)))
    }
}

pub(crate) enum Time {
    /// `Duration::MAX` is "forever".
    Fixed(Duration),
    Computed(Expr),
}

impl FromMeta for Time {
    fn from_expr(expr: &Expr) -> Result<Self> {
        let fixed = match (literal(expr), ungrouped(expr)) {
            (Some(Lit::Int(seconds)), _) if seconds.suffix().is_empty() => {
                seconds.base10_parse().ok().map(Duration::from_secs)
            }
            (Some(Lit::Str(text)), _) => match text.value().trim() {
                "forever" => Some(Duration::MAX),
                text if text.contains('M') => {
                    return Err(mistake(
                        expr,
                        "`M` is ambiguous; write `m` for minutes, or `months`",
                    ));
                }
                text => text
                    .parse()
                    .map(Duration::from_secs)
                    .or_else(|_| humantime::parse_duration(text))
                    .ok(),
            },
            (Some(_), _) => None,
            (None, Expr::Unary(negated)) if literal(&negated.expr).is_some() => None,
            (None, computed) => return Ok(Self::Computed(regrouped(computed))),
        };
        let advice = r#"not a duration; write whole seconds, text like "250ms", "1h30m" or "forever", or an expression that gives a `Duration`"#;
        fixed.map(Self::Fixed).ok_or_else(|| mistake(expr, advice))
    }
}

/// A string literal, or a constant.
pub(crate) struct Text(pub(crate) Expr);

impl FromMeta for Text {
    fn from_expr(expr: &Expr) -> Result<Self> {
        match (literal(expr), ungrouped(expr)) {
            (Some(Lit::Str(text)), _) if text.value().is_empty() => {
                Err(mistake(expr, "this must not be empty"))
            }
            (Some(Lit::Str(text)), _) if text.value().len() > NAME_BYTES => {
                Err(mistake(expr, "this is past the limit of 1 KiB"))
            }
            (Some(Lit::Str(_)), _) | (_, Expr::Path(_) | Expr::Macro(_)) => Ok(Self(expr.clone())),
            _ => Err(mistake(expr, "expected a string literal, or a constant `&str`")),
        }
    }
}

pub(crate) struct Version(pub(crate) Text);

impl FromMeta for Version {
    fn from_expr(expr: &Expr) -> Result<Self> {
        match literal(expr) {
            Some(Lit::Int(number)) => {
                let text = LitStr::new(number.base10_digits(), number.span());
                Ok(Self(Text(syn::parse_quote!(#text))))
            }
            Some(Lit::Str(_)) | None => Text::from_expr(expr).map(Self),
            Some(_) => Err(mistake(expr, "expected a whole number, or a string")),
        }
    }
}

pub(crate) struct Share(pub(crate) f64);

impl FromMeta for Share {
    fn from_expr(expr: &Expr) -> Result<Self> {
        let share = if let Some(Lit::Float(share)) = literal(expr) {
            share.base10_parse().ok()
        } else {
            None
        };
        let within = share.filter(|&share: &f64| share > 0.0 && share < 1.0);
        within.map(Self).ok_or_else(|| {
            mistake(expr, "expected a share of the TTL between 0 and 1, such as 0.8")
        })
    }
}

pub(crate) enum OnError {
    Open,
    Closed,
    Fallback(Expr),
}

impl FromMeta for OnError {
    fn from_expr(expr: &Expr) -> Result<Self> {
        match (literal(expr), ungrouped(expr)) {
            (Some(Lit::Str(text)), _) if text.value() == "open" => Ok(Self::Open),
            (Some(Lit::Str(text)), _) if text.value() == "closed" => Ok(Self::Closed),
            (_, path @ Expr::Path(_)) => Ok(Self::Fallback(path.clone())),
            _ => Err(mistake(
                expr,
                r#"expected "open", "closed", or the path of a fallback function, with no quotes"#,
            )),
        }
    }
}

/// `batch`, or `batch = ids` with the argument's name.
pub(crate) struct Batched(pub(crate) Option<Ident>);

impl FromMeta for Batched {
    fn from_meta(meta: &Meta) -> Result<Self> {
        let name = match meta {
            Meta::Path(_) => return Ok(Self(None)),
            Meta::NameValue(given) => syn::parse2(given.value.to_token_stream()).ok(),
            Meta::List(_) => None,
        };
        name.map(|name| Self(Some(name))).ok_or_else(|| {
            mistake(meta, "expected `batch`, or `batch = ids` with the name of the argument")
        })
    }
}

/// The items of a list option, which has to have some.
fn list<T>(meta: &Meta, example: &str, item: impl Fn(&NestedMeta) -> Option<T>) -> Result<Vec<T>> {
    let advice = format!("expected a list such as `{example}`");
    let items = match meta {
        Meta::List(list) if !list.tokens.is_empty() => {
            NestedMeta::parse_meta_list(list.tokens.clone())?
        }
        _ => return Err(mistake(meta, advice)),
    };
    items.iter().map(|nested| item(nested).ok_or_else(|| mistake(nested, &advice))).collect()
}

pub(crate) struct Skip(pub(crate) Vec<Ident>);

impl FromMeta for Skip {
    fn from_meta(meta: &Meta) -> Result<Self> {
        let name = |item: &NestedMeta| match item {
            NestedMeta::Meta(Meta::Path(path)) => path.get_ident().cloned(),
            _ => None,
        };
        list(meta, "skip(db, self)", name).map(Self)
    }
}

pub(crate) struct Tags(pub(crate) Vec<LitStr>);

impl FromMeta for Tags {
    fn from_meta(meta: &Meta) -> Result<Self> {
        let text = |item: &NestedMeta| match item {
            NestedMeta::Lit(Lit::Str(text)) => Some(text.clone()),
            _ => None,
        };
        list(meta, r#"tags("user:{id}")"#, text).map(Self)
    }
}
