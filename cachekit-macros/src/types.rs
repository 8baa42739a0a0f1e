//! What can be told about a type from how it is written.

use proc_macro2::Span;
use syn::{
    GenericArgument, Lifetime, ParenthesizedGenericArguments, PathArguments, PathSegment, Type,
    TypeFnPtr, TypeImplTrait, TypeParamBound, TypeReference, TypeTraitObject,
    spanned::Spanned,
    visit::{self, Visit},
    visit_mut::{self, VisitMut},
};

/// Where a type first does each of these things, outside the signatures of functions within it.
#[derive(Default)]
pub(crate) struct Features {
    /// A reference or lifetime that is not `'static`.
    pub(crate) borrow: Option<Span>,
    pub(crate) reference: Option<Span>,
    pub(crate) mutable: Option<Span>,
    pub(crate) opaque: Option<Span>,
    pub(crate) dynamic: Option<Span>,
}

impl Features {
    pub(crate) fn of(ty: &Type) -> Self {
        let mut features = Self::default();
        features.visit_type(ty);
        features
    }
}

impl Visit<'_> for Features {
    fn visit_type_reference(&mut self, reference: &TypeReference) {
        let at = Some(reference.and_token.span);
        self.reference = self.reference.or(at);
        self.borrow = self.borrow.or(at.filter(|_| reference.lifetime.is_none()));
        self.mutable = self.mutable.or(reference.mutability.map(|token| token.span));
        visit::visit_type_reference(self, reference);
    }

    /// `Cow<str>` has a lifetime that is not written.
    fn visit_path_segment(&mut self, segment: &PathSegment) {
        let elided =
            matches!(&segment.arguments, PathArguments::AngleBracketed(it) if it.args.len() == 1);
        self.borrow = self.borrow.or((segment.ident == "Cow" && elided).then(|| segment.span()));
        visit::visit_path_segment(self, segment);
    }

    fn visit_lifetime(&mut self, lifetime: &Lifetime) {
        self.borrow = self.borrow.or((lifetime.ident != "static").then(|| lifetime.span()));
    }

    fn visit_type_impl_trait(&mut self, opaque: &TypeImplTrait) {
        self.opaque = self.opaque.or(Some(opaque.impl_token.span));
    }

    fn visit_type_trait_object(&mut self, object: &TypeTraitObject) {
        self.dynamic = self.dynamic.or(Some(object.span()));
        visit::visit_type_trait_object(self, object);
    }

    // Without this, a walk of all of Rust's syntax would be compiled.
    fn visit_expr(&mut self, _: &syn::Expr) {}
    fn visit_type_fn_ptr(&mut self, _: &TypeFnPtr) {}
    fn visit_parenthesized_generic_arguments(&mut self, _: &ParenthesizedGenericArguments) {}
    fn visit_bound_lifetimes(&mut self, _: &syn::BoundLifetimes) {}
}

/// Looks through parentheses, and the invisible group that `macro_rules!` adds.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        other => other,
    }
}

fn last_segment(ty: &Type) -> Option<&PathSegment> {
    if let Type::Path(path) = bare(ty) { path.path.segments.last() } else { None }
}

fn first_type_argument(segment: &PathSegment) -> Option<&Type> {
    let PathArguments::AngleBracketed(arguments) = &segment.arguments else { return None };
    arguments.args.iter().find_map(|argument| match argument {
        GenericArgument::Type(ty) => Some(ty),
        GenericArgument::AssocType(binding) => Some(&binding.ty),
        _ => None,
    })
}

pub(crate) fn vec_element(ty: &Type) -> Option<&Type> {
    last_segment(ty).filter(|segment| segment.ident == "Vec").and_then(first_type_argument)
}

/// The part of a return type that seems to be stored. It only places errors: whether a type is a
/// `Result` is decided by the compiler.
pub(crate) fn stored_part(returned: &Type) -> &Type {
    let result =
        last_segment(returned).filter(|segment| segment.ident.to_string().ends_with("Result"));
    result.and_then(first_type_argument).unwrap_or(returned)
}

/// `T`, if `returned` is `Pin<Box<dyn Future<Output = T>>>` or one of the usual aliases for it.
pub(crate) fn boxed_future_output(returned: &Type) -> Option<&Type> {
    let outer = last_segment(returned)?;
    if outer.ident == "BoxFuture" || outer.ident == "LocalBoxFuture" {
        return first_type_argument(outer);
    }
    let boxed = last_segment(first_type_argument(outer).filter(|_| outer.ident == "Pin")?)?;
    let Type::TraitObject(object) =
        bare(first_type_argument(boxed).filter(|_| boxed.ident == "Box")?)
    else {
        return None;
    };
    object.bounds.iter().find_map(|bound| match bound {
        TypeParamBound::Trait(bound) => bound
            .path
            .segments
            .last()
            .filter(|it| it.ident == "Future")
            .and_then(first_type_argument),
        _ => None,
    })
}

/// `ty` for a signature that lacks the arguments which its elided lifetimes came from.
pub(crate) fn without_elision(ty: &Type) -> Type {
    struct Static;
    impl VisitMut for Static {
        fn visit_type_reference_mut(&mut self, reference: &mut TypeReference) {
            reference.lifetime.get_or_insert_with(|| Lifetime::new("'static", Span::call_site()));
            visit_mut::visit_type_reference_mut(self, reference);
        }

        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            if lifetime.ident == "_" {
                *lifetime = Lifetime::new("'static", Span::call_site());
            }
        }

        fn visit_expr_mut(&mut self, _: &mut syn::Expr) {}
        fn visit_type_fn_ptr_mut(&mut self, _: &mut TypeFnPtr) {}
        fn visit_parenthesized_generic_arguments_mut(
            &mut self,
            _: &mut ParenthesizedGenericArguments,
        ) {
        }
    }
    let mut ty = ty.clone();
    Static.visit_type_mut(&mut ty);
    ty
}
