//! No two modules of a crate import each other, directly or in a longer circle.
//!
//! Siblings are compared at every depth, and a folder stands for all that is in it. A folder's own
//! `mod.rs` may share items with the files beside it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the crate's root, as in `["engine", "read"]`.
type Route = Vec<String>;

/// Each module, and the routes that it names.
#[derive(Default)]
struct Crate(BTreeMap<Route, Vec<Route>>);

impl Crate {
    fn read(&mut self, folder: &Path, module: &[String]) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let child = [module, &[name.to_owned()]].concat();
            if path.is_dir() && name != "bin" {
                self.read(&path, &child);
            } else if path.extension().is_some_and(|it| it == "rs") && name != "tests" {
                let is_parent = matches!(name, "lib" | "main" | "mod");
                self.add(
                    if is_parent { module } else { &child },
                    &fs::read_to_string(&path).unwrap(),
                );
            }
        }
    }

    fn add(&mut self, module: &[String], source: &str) {
        let routes = self.0.entry(module.to_vec()).or_default();
        scan(source.parse().unwrap(), module, routes);
    }

    /// The module that defines what `route` names, through any re-exports.
    fn home_of(&self, route: &[String]) -> Route {
        let depth = (0..=route.len()).rfind(|&it| self.0.contains_key(&route[..it])).unwrap();
        let (module, item) = (&route[..depth], route.get(depth));
        let is_source = |other: &&Route| {
            other.last() == item
                && other.starts_with(module)
                && self.0.contains_key(&other[..other.len().min(depth + 1)])
        };
        match self.0[module].iter().find(is_source) {
            Some(source) if item.is_some() => self.home_of(source),
            _ => module.to_vec(),
        }
    }

    /// Each import that is part of a cycle.
    fn cycles(&self) -> Vec<String> {
        let mut imports = BTreeMap::<Route, BTreeMap<Route, String>>::new();
        for (module, routes) in &self.0 {
            for route in routes {
                let home = self.home_of(route);
                if let Some(fork) = module.iter().zip(&home).position(|(one, other)| one != other) {
                    let example = format!("{} uses {}", module.join("::"), route.join("::"));
                    imports
                        .entry(module[..=fork].to_vec())
                        .or_default()
                        .insert(home[..=fork].to_vec(), example);
                }
            }
        }
        let reaches = |from: &Route, goal: &Route| {
            let (mut seen, mut open) = (BTreeSet::new(), vec![from.clone()]);
            while let Some(module) = open.pop() {
                let next = imports.get(&module).into_iter().flat_map(BTreeMap::keys);
                open.extend(next.filter(|it| seen.insert(*it)).cloned());
            }
            seen.contains(goal)
        };
        let all = imports.iter().flat_map(|(from, to)| to.iter().map(move |import| (from, import)));
        all.filter(|(from, (to, _))| reaches(to, from))
            .map(|(_, (_, example))| example.clone())
            .collect()
    }
}

/// Finds every path in `code`, in a `use` or not. One into another crate leads to no module.
fn scan(code: TokenStream, module: &[String], routes: &mut Vec<Route>) {
    let tokens: Vec<TokenTree> = code.into_iter().collect();
    let word = |back: usize, at: usize| at.checked_sub(back).map(|at| tokens[at].to_string());
    let mut at = 0;
    while at < tokens.len() {
        at += match &tokens[at] {
            TokenTree::Ident(_) if goes_on(&tokens[at + 1..]) => {
                follow(&tokens[at..], module.to_vec(), routes)
            }
            TokenTree::Group(group) => {
                let is_module = word(2, at).is_some_and(|it| it == "mod")
                    && group.delimiter() == Delimiter::Brace;
                match word(1, at).as_deref() {
                    Some("pub") => {}
                    Some("tests") if is_module => {}
                    Some(name) if is_module => {
                        scan(group.stream(), &[module, &[name.to_owned()]].concat(), routes)
                    }
                    _ => scan(group.stream(), module, routes),
                }
                1
            }
            _ => 1,
        };
    }
}

fn goes_on(tokens: &[TokenTree]) -> bool {
    let is_colon = |token: &TokenTree| matches!(token, TokenTree::Punct(it) if it.as_char() == ':');
    tokens.len() > 2 && tokens[..2].iter().all(is_colon)
}

/// Reads one path, or a tree of them, and gives the number of its tokens.
fn follow(tokens: &[TokenTree], mut route: Route, routes: &mut Vec<Route>) -> usize {
    match tokens.first() {
        Some(TokenTree::Group(group)) => {
            let branches: Vec<TokenTree> = group.stream().into_iter().collect();
            for branch in
                branches.split(|token| token.to_string() == ",").filter(|it| !it.is_empty())
            {
                follow(branch, route.clone(), routes);
            }
            return 1;
        }
        Some(TokenTree::Ident(name)) if name == "crate" => route.clear(),
        Some(TokenTree::Ident(name)) if name == "super" => drop(route.pop()),
        Some(TokenTree::Ident(name)) if name != "self" => route.push(name.to_string()),
        _ => {}
    }
    if goes_on(&tokens[1..]) {
        return 3 + follow(&tokens[3..], route, routes);
    }
    routes.push(route);
    1
}

#[test]
fn no_crate_has_an_import_cycle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let members = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path());
    let members = members.chain(["tests/testbed", "examples/service"].map(|it| root.join(it)));
    let sources: Vec<_> =
        members.map(|member| member.join("src")).filter(|it| it.is_dir()).collect();
    assert!(sources.contains(&root.join("cachekit-runtime/src")));
    for source in sources {
        let mut modules = Crate::default();
        modules.read(&source, &[]);
        let cycles = modules.cycles();
        assert!(cycles.is_empty(), "in {}:\n{}", source.display(), cycles.join("\n"));
    }
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    let cycles = |last: &str| {
        let mut modules = Crate::default();
        for (module, source) in [
            ("", "pub use a::x::X;"),
            ("a", ""),
            ("a x", "use super::{y::{self, Y}};"),
            ("a y", "fn f() { crate::b::g() }"),
            ("b", last),
        ] {
            modules.add(&module.split_whitespace().map(str::to_owned).collect::<Route>(), source);
        }
        modules.cycles()
    };
    assert_eq!(cycles("use crate::X;"), ["a::y uses b::g", "b uses X"]);
    assert_eq!(cycles("mod inner { type T = super::super::a::y::Y; }").len(), 2);
    assert_eq!(cycles("/// [`crate::X`]\nmod tests { use crate::X; }"), [""; 0]);
}
