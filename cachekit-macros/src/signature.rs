//! The annotated function's arguments and result.

use proc_macro2::Span;
use quote::format_ident;
use syn::{
    Attribute, Block, Expr, FnArg, Ident, ItemFn, Pat, PatIdent, ReceiverKind, Result, ReturnType,
    Stmt, Type, parse_quote, parse_quote_spanned,
    spanned::Spanned,
    visit_mut::{self, VisitMut},
};

use crate::{
    mentions::Mentions,
    meta::{mistake, ungrouped},
    regroup::Regroup,
    types::{Features, boxed_future_output},
};

pub(crate) struct Argument {
    /// `self`, the argument's own name, or one made up for a pattern.
    pub(crate) name: Ident,
    /// `None` for `self`.
    pub(crate) ty: Option<Type>,
    /// The pattern that `name` replaces in the signature, and the body then applies.
    pub(crate) pattern: Option<Pat>,
    /// The variables that it brings into scope.
    pub(crate) variables: Vec<Ident>,
    pub(crate) cfgs: Vec<Attribute>,
    pub(crate) features: Features,
}

impl Argument {
    pub(crate) fn is_in(&self, mentions: &Mentions) -> bool {
        self.variables.iter().any(|variable| mentions.has(variable))
    }

    /// Where an error about its type belongs.
    pub(crate) fn span(&self) -> Span {
        self.ty.as_ref().map_or(self.name.span(), Spanned::span)
    }
}

pub(crate) fn cfgs(attributes: &[Attribute]) -> Vec<Attribute> {
    attributes.iter().filter(|attribute| attribute.path().is_ident("cfg")).cloned().collect()
}

/// The variables of a pattern, and the pattern with no `mut` or `ref` on them.
pub(crate) fn plain_bindings(pattern: &Pat) -> (Vec<Ident>, Pat) {
    struct Bindings(Vec<Ident>);
    impl VisitMut for Bindings {
        fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
            (binding.mutability, binding.by_ref) = (None, None);
            self.0.push(binding.ident.clone());
            visit_mut::visit_pat_ident_mut(self, binding);
        }

        fn visit_expr_mut(&mut self, _: &mut Expr) {}
        fn visit_block_mut(&mut self, _: &mut Block) {}
    }
    let (mut bindings, mut pattern) = (Bindings(Vec::new()), pattern.clone());
    bindings.visit_pat_mut(&mut pattern);
    (bindings.0, pattern)
}

/// Lists the arguments, and gives a name in `function` to each that has none.
pub(crate) fn name_arguments(function: &mut ItemFn) -> Vec<Argument> {
    let name = |(place, input): (usize, &mut FnArg)| match input {
        FnArg::Receiver(receiver) => {
            let name = Ident::new("self", receiver.self_token.span);
            let features = match &receiver.kind {
                ReceiverKind::Reference(_, _, mutable) => {
                    Features { mutable: mutable.map(|it| it.span), ..Features::default() }
                }
                ReceiverKind::Typed(_, ty) => Features::of(ty),
                _ => Features::default(),
            };
            Argument {
                variables: vec![name.clone()],
                name,
                ty: None,
                pattern: None,
                cfgs: Vec::new(),
                features,
            }
        }
        FnArg::Typed(typed) => {
            let variables = plain_bindings(&typed.pat).0;
            let (name, pattern) = match &*typed.pat {
                Pat::Ident(PatIdent { by_ref: None, subpat: None, ident, .. }) => {
                    (ident.clone(), None)
                }
                _ => {
                    let name = format_ident!("__argument{place}", span = Span::mixed_site());
                    (name.clone(), Some(std::mem::replace(&mut *typed.pat, parse_quote!(#name))))
                }
            };
            let features = Features::of(&typed.ty);
            Argument {
                name,
                ty: Some((*typed.ty).clone()),
                pattern,
                variables,
                cfgs: cfgs(&typed.attrs),
                features,
            }
        }
    };
    function.sig.inputs.iter_mut().enumerate().map(name).collect()
}

pub(crate) enum Style {
    Sync,
    Async,
    /// `Box::pin(async move { body })`, which is what `#[async_trait]` makes of a method.
    BoxedBlock,
    /// Any other way to return a boxed future of this type. The future is made before the call returns.
    BoxedOther(Box<Type>),
}

/// How the function runs, what it finally gives, and the code that computes that.
pub(crate) fn classify(function: &ItemFn) -> Result<(Style, Type, Block)> {
    if let Some(constness) = &function.sig.constness {
        return Err(mistake(constness, "a `const fn` cannot be cached; remove `const`"));
    }
    let returned = match &function.sig.output {
        ReturnType::Default => parse_quote_spanned!(function.sig.ident.span()=> ()),
        ReturnType::Type(_, ty) => (**ty).clone(),
    };
    let mut body = (*function.block).clone();
    Regroup.visit_block_mut(&mut body);
    Ok(match (function.sig.asyncness, boxed_future_output(&returned).cloned()) {
        (Some(_), _) => (Style::Async, returned, body),
        (None, None) => (Style::Sync, returned, body),
        (None, Some(output)) => match pinned_block(&body) {
            Some(inner) => (Style::BoxedBlock, output, inner.clone()),
            None => (Style::BoxedOther(Box::new(returned)), output, body),
        },
    })
}

fn pinned_block(body: &Block) -> Option<&Block> {
    let [Stmt::Expr(only, None)] = &body.stmts[..] else { return None };
    let Expr::Call(call) = ungrouped(only) else { return None };
    let Expr::Path(callee) = &*call.func else { return None };
    let names: Vec<_> = callee.path.segments.iter().map(|segment| &segment.ident).collect();
    match (&names[..], call.args.first()) {
        ([.., owner, method], Some(Expr::Async(inner))) if *owner == "Box" && *method == "pin" => {
            Some(&inner.block)
        }
        _ => None,
    }
}
