//! What `batch` needs of a function's signature.

use proc_macro2::Span;
use syn::{Ident, ItemFn, ReceiverKind, Result, Type, ext::IdentExt};

use crate::{
    meta::mistake,
    options::Batched,
    signature::{Argument, Style},
    types::{bare, vec_element},
};

/// The argument that holds the ids.
pub(crate) struct Ids {
    pub(crate) name: Ident,
    /// `id` for `ids`, which options may use for one element.
    pub(crate) singular: Option<Ident>,
    pub(crate) element: Type,
    pub(crate) passing: Passing,
}

pub(crate) enum Passing {
    Slice,
    BorrowedVec,
    Vec,
}

fn list(ty: &Type) -> Option<(&Type, Passing)> {
    match bare(ty) {
        Type::Reference(reference) if reference.mutability.is_none() => match bare(&reference.elem)
        {
            Type::Slice(slice) => Some((&slice.elem, Passing::Slice)),
            other => Some((vec_element(other)?, Passing::BorrowedVec)),
        },
        other => Some((vec_element(other)?, Passing::Vec)),
    }
}

/// Finds the ids among `arguments`, and lets options call one of them by its singular.
pub(crate) fn find_ids(
    option: &Batched,
    at: Span,
    arguments: &mut [Argument],
    skipped: &[Ident],
) -> Result<Ids> {
    let taken: Vec<String> = arguments
        .iter()
        .flat_map(|it| &it.variables)
        .map(|name| name.unraw().to_string())
        .collect();
    let is_candidate = |argument: &&mut Argument| {
        let wanted = option
            .0
            .as_ref()
            .map_or_else(|| !skipped.contains(&argument.name), |name| *name == argument.name);
        wanted && argument.pattern.is_none() && argument.ty.as_ref().and_then(list).is_some()
    };
    let mut candidates: Vec<_> = arguments.iter_mut().filter(is_candidate).collect();
    if candidates.len() > 1 {
        return Err(mistake(
            &at,
            "several arguments could hold the ids; name one, as in `batch = ids`",
        ));
    }
    let found = candidates.pop().and_then(|argument| {
        Some((
            argument.ty.as_ref().and_then(list).map(|(ty, passing)| (ty.clone(), passing))?,
            argument,
        ))
    });
    let Some(((element, passing), argument)) = found else {
        return Err(mistake(
            &at,
            "`batch` needs an argument that holds the ids, as `&[Id]` or `Vec<Id>`",
        ));
    };
    let singular = argument
        .name
        .to_string()
        .strip_suffix('s')
        .filter(|it| !taken.iter().any(|name| name == it))
        .and_then(|it| syn::parse_str::<Ident>(it).ok());
    let singular = singular.map(|name| Ident::new(&name.unraw().to_string(), argument.name.span()));
    argument.variables.extend(singular.clone());
    Ok(Ids { name: argument.name.clone(), singular, element, passing })
}

/// The body may run more than once in a call, so it cannot keep what it is given.
pub(crate) fn check_repeatable(
    function: &ItemFn,
    arguments: &[Argument],
    style: &Style,
    at: Span,
) -> Result<()> {
    let again = "a `batch` body may run more than once in a call";
    if let Some(receiver) =
        function.sig.receiver().filter(|it| !matches!(it.kind, ReceiverKind::Reference(..)))
    {
        return Err(mistake(&receiver.self_token, format!("{again}; take `&self`")));
    }
    match (style, arguments.iter().find_map(|argument| argument.features.mutable)) {
        (Style::BoxedOther(_), _) => Err(mistake(&at, format!("{again}; make this an `async fn`"))),
        (Style::Async | Style::BoxedBlock, Some(mutable)) => Err(mistake(
            &mutable,
            format!("{again}, so an async one cannot take `&mut`; take `&`, with a lock inside"),
        )),
        _ => Ok(()),
    }
}
