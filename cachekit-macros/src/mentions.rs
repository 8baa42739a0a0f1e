//! The variables that some code may refer to.

use std::collections::HashSet;

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Ident, ext::IdentExt};

#[derive(Default)]
pub(crate) struct Mentions(HashSet<String>);

impl Mentions {
    pub(crate) fn of(code: impl ToTokens) -> Self {
        let mut mentions = Self::default();
        mentions.scan(code.into_token_stream());
        mentions
    }

    pub(crate) fn has(&self, name: &Ident) -> bool {
        self.0.contains(&name.unraw().to_string())
    }

    /// It reads tokens, not syntax, so that it sees inside macros.
    fn scan(&mut self, tokens: TokenStream) {
        let mut dots = 0;
        for token in tokens {
            match &token {
                // After one dot it is a field or a method, and after two the end of a range.
                TokenTree::Ident(name) if dots != 1 => {
                    self.0.insert(name.unraw().to_string());
                }
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Literal(literal) => self.scan_format_string(&literal.to_string()),
                _ => {}
            }
            dots = if matches!(&token, TokenTree::Punct(punct) if punct.as_char() == '.') {
                dots + 1
            } else {
                0
            };
        }
    }

    fn scan_format_string(&mut self, text: &str) {
        let text = text.replace("{{", "");
        let names = text.split('{').skip(1).filter_map(|rest| rest.split(['}', ':']).next());
        self.0.extend(names.map(str::to_owned));
    }
}
