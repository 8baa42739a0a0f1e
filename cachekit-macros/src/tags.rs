//! Tags: format strings over the arguments and their fields.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Ident, LitStr, Member, Result, ext::IdentExt};

use crate::{meta::mistake, signature::Argument};

/// The arguments of `format_args!` for one tag.
pub(crate) fn format_arguments(tag: &LitStr, arguments: &[Argument]) -> Result<TokenStream> {
    let text = tag.value();
    let (mut template, mut values, mut rest) = (String::new(), Vec::new(), text.as_str());
    while let Some(at) = rest.find(['{', '}']) {
        let (before, from_brace) = rest.split_at(at);
        template.push_str(before);
        if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
            template.push_str(&from_brace[..2]);
            rest = &from_brace[2..];
            continue;
        }
        let unmatched = || {
            mistake(tag, "this tag has an unmatched brace; write `{{` or `}}` for a brace itself")
        };
        let (inside, after) = from_brace
            .strip_prefix('{')
            .and_then(|open| open.split_once('}'))
            .ok_or_else(unmatched)?;
        let (path, specification) = inside.split_at(inside.find(':').unwrap_or(inside.len()));
        values.push(value(path.trim(), tag, arguments)?);
        template.extend(["{", specification, "}"]);
        rest = after;
    }
    let template = LitStr::new(&(template + rest), tag.span());
    Ok(quote!(#template #(, #values)*))
}

/// The expression for `user.id`.
fn value(path: &str, tag: &LitStr, arguments: &[Argument]) -> Result<TokenStream> {
    let mut parts = path.split('.');
    let root = parts.next().unwrap_or_default();
    let variable =
        arguments.iter().flat_map(|argument| &argument.variables).find(|name| name.unraw() == root);
    let constant = || {
        let named =
            syn::parse_str::<Ident>(root).ok().filter(|_| root.starts_with(char::is_uppercase));
        named.map(|_| Ident::new(root, tag.span()))
    };
    let root = variable.cloned().or_else(constant).ok_or_else(|| {
        mistake(
            tag,
            format!(
                "`{{{root}}}` names no argument of this function; write a tag like \"user:{{id}}\""
            ),
        )
    })?;
    let fields: Vec<Member> = parts
        .map(syn::parse_str)
        .collect::<syn::Result<_>>()
        .map_err(|_| mistake(tag, format!("`{{{path}}}` is not an argument or a field of one")))?;
    Ok(quote!(#root #(.#fields)*))
}
