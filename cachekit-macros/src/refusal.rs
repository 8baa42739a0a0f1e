//! Errors at the place of an option.

use proc_macro2::Span;
use syn::Result;

use crate::meta::mistake;

/// An error at `place`, if there is one.
pub(crate) fn refuse(place: Option<Span>, message: impl std::fmt::Display) -> Result<()> {
    place.map_or(Ok(()), |span| Err(mistake(&span, message)))
}

/// An error at the first of `options` that is given.
pub(crate) fn refuse_any(
    options: impl IntoIterator<Item = (&'static str, Option<Span>)>,
    reason: &str,
) -> Result<()> {
    options.into_iter().try_for_each(|(name, place)| {
        refuse(place, format!("`{name}` cannot take effect: {reason}"))
    })
}
