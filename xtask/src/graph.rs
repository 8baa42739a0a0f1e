//! The packages that cargo has resolved for a build.

use std::{collections::BTreeSet, process::Command};

use crate::process;

/// The name and version of each package, and its folder or git URL. One from a registry has neither.
pub struct Graph(BTreeSet<(String, String, Option<String>)>);

impl Graph {
    /// Runs `tree`, which is a `cargo tree` command.
    pub fn of(tree: &mut Command) -> Result<Self, String> {
        tree.args(["--edges=normal,build", "--prefix=none", "--format={p}", "--color=never"]);
        process::output(tree).map(|listing| Self::parse(&listing))
    }

    fn parse(listing: &str) -> Self {
        let package = |line: &str| {
            let (name, rest) = line.trim_end_matches(" (*)").split_once(' ')?;
            let rest = rest.replacen(" (proc-macro)", "", 1);
            let source = rest.split_once(" (").and_then(|(_, source)| source.strip_suffix(')'));
            let version = rest.split(' ').next()?;
            Some((name.to_owned(), version.to_owned(), source.map(str::to_owned)))
        };
        Self(listing.lines().filter_map(package).collect())
    }

    /// A name comes once for each of its versions.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, ..)| name.as_str())
    }

    /// Checks that each of `names` is in the graph, and only from a source that starts as `origin`.
    pub fn require_from(&self, names: &[&str], origin: &str) -> Result<(), String> {
        if let Some(name) = names.iter().find(|name| !self.names().any(|other| other == **name)) {
            return Err(format!("{name} is not in the build"));
        }
        for (name, _, source) in self.0.iter().filter(|(name, ..)| names.contains(&name.as_str())) {
            let source = source.as_deref().unwrap_or("a registry");
            if !source.starts_with(origin) {
                return Err(format!("{name} came from {source}, not from {origin}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_counts_once() {
        assert_eq!(Graph::parse("a v1.0.0\na v2.0.0\na v1.0.0 (*)\n").names().count(), 2);
    }

    #[test]
    fn a_namesake_from_elsewhere_is_found_even_beside_the_right_one() {
        let ours = "a v0.1.0 (/x (y)/a)\nb v0.1.0 (proc-macro) (/x (y)/b) (*)\n\nc v1.0.0 (*)\n";
        let check = |more: &str, names| {
            Graph::parse(&(ours.to_owned() + more)).require_from(names, "/x (y)")
        };
        assert_eq!(check("", &["a", "b"]), Ok(()));
        assert_eq!(check("", &["d"]).unwrap_err(), "d is not in the build");
        for namesake in ["b v0.2.0 (proc-macro)", "b v0.2.0 (*)"] {
            assert_eq!(
                check(namesake, &["b"]).unwrap_err(),
                "b came from a registry, not from /x (y)"
            );
        }
        assert!(check("a v0.1.0 (/z)", &["a"]).unwrap_err().contains("from /z"));
    }
}
