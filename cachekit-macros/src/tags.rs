//! Tags: format strings over the arguments and their fields.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Ident, LitStr, Member, Result, ext::IdentExt};

use crate::{meta::mistake, signature::Argument};

pub(crate) struct Template {
    /// The arguments of `format_args!`.
    pub(crate) tokens: TokenStream,
    /// Whether it names an argument of the function.
    pub(crate) varies: bool,
    /// Whether `format_args!` takes all that follows its colons.
    pub(crate) valid: bool,
}

impl Template {
    pub(crate) fn parse(tag: &LitStr, arguments: &[Argument]) -> Result<Self> {
        let text = tag.value();
        let (mut template, mut values, mut rest) = (String::new(), Vec::new(), text.as_str());
        let (mut varies, mut valid, mut counts) = (false, true, Vec::new());
        while let Some(at) = rest.find(['{', '}']) {
            let (before, from_brace) = rest.split_at(at);
            template.push_str(before);
            if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
                template.push_str(&from_brace[..2]);
                rest = &from_brace[2..];
                continue;
            }
            let unmatched = || {
                mistake(
                    tag,
                    "this tag has an unmatched brace; write `{{` or `}}` for a brace itself",
                )
            };
            let (inside, after) = from_brace
                .strip_prefix('{')
                .and_then(|open| open.split_once('}'))
                .ok_or_else(unmatched)?;
            let (path, specification) = inside.split_at(inside.find(':').unwrap_or(inside.len()));
            values.push(value(path.trim(), tag, arguments)?);
            varies |=
                variable(path.trim().split('.').next().unwrap_or_default(), arguments).is_some();
            valid &= check_specification(specification, arguments, &mut counts).is_some();
            template.extend(["{", specification, "}"]);
            rest = after;
        }
        let template = LitStr::new(&(template + rest), tag.span());
        Ok(Self { tokens: quote!(#template #(, #values)* #(, #counts = #counts)*), varies, valid })
    }
}

fn variable<'a>(name: &str, arguments: &'a [Argument]) -> Option<&'a Ident> {
    arguments.iter().flat_map(|argument| &argument.variables).find(|it| it.unraw() == name)
}

/// Follows the grammar of `std::fmt`, and adds the arguments that give a width or precision to `counts`.
fn check_specification<'a>(
    specification: &str,
    arguments: &'a [Argument],
    counts: &mut Vec<&'a Ident>,
) -> Option<()> {
    let mut rest = specification.strip_prefix(':').unwrap_or_default().trim_end();
    if let Some((at, _)) = rest.char_indices().take(2).filter(|it| "<^>".contains(it.1)).last() {
        rest = &rest[at + 1..];
    }
    for flag in ["+-", "#", "0"] {
        rest = rest.strip_prefix(|it| flag.contains(it)).unwrap_or(rest);
    }
    let mut count = |text: &str| match text.split_once('$').filter(|it| !it.0.contains('.')) {
        Some((name, _)) => {
            match variable(name, arguments) {
                Some(argument) if !counts.contains(&argument) => counts.push(argument),
                None if !name.starts_with(char::is_uppercase) => return None,
                _ => {}
            }
            Some(name.len() + 1)
        }
        None => Some(text.bytes().take_while(u8::is_ascii_digit).count()),
    };
    rest = &rest[count(rest)?..];
    if let Some(precision) = rest.strip_prefix('.') {
        rest = &precision[count(precision).filter(|&len| len > 0)?..];
    }
    ["", "?", "x?", "X?", "b", "e", "E", "o", "p", "x", "X"].contains(&rest).then_some(())
}

/// The expression for `user.id`.
fn value(path: &str, tag: &LitStr, arguments: &[Argument]) -> Result<TokenStream> {
    let mut parts = path.split('.');
    let root = parts.next().unwrap_or_default();
    let constant = || {
        let named =
            syn::parse_str::<Ident>(root).ok().filter(|_| root.starts_with(char::is_uppercase));
        named.map(|_| Ident::new(root, tag.span()))
    };
    let root = variable(root, arguments).cloned().or_else(constant).ok_or_else(|| {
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
