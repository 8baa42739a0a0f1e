//! A program outside the checkout, whose only dependency is cachekit under another name.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    graph::Graph,
    process::{self, about},
};

const NAME: &str = "outside";

const SOURCE: &str = r#"
#![forbid(unsafe_code)]
#![deny(warnings)]

#[memo::cache(crate = memo, ttl = "1h", tags("n:{key}"))]
fn fib(key: u64) -> u64 {
    if key < 2 { key } else { fib(key - 1) + fib(key - 2) }
}

fn main() -> Result<(), memo::Error> {
    memo::check()?;
    println!("{} in {} runs", fib(90), fib_cache().stats().misses);
    Ok(())
}
"#;

const EXPECTED: &str = "2880067194370816120 in 91 runs\n";

/// How the workspace builds its dependencies, so that this can use the same artifacts.
const PROFILE: &str = "[profile.dev]\ndebug = \"line-tables-only\"\nincremental = false\n\n\
                       [profile.dev.package.\"*\"]\ndebug = false\n";

pub struct Program(PathBuf);

impl Program {
    /// `source` says where cachekit is, and `rest` ends the manifest.
    pub fn write(folder: &Path, source: &str, rest: &str) -> Result<Self, String> {
        let manifest = format!(
            "[package]\nname = \"{NAME}\"\nedition = \"2021\"\n\n\
             [dependencies]\nmemo = {{ package = \"cachekit\", {source} }}\n\n{PROFILE}\n{rest}"
        );
        fs::create_dir_all(folder.join("src"))
            .and_then(|()| fs::write(folder.join("src/main.rs"), SOURCE))
            .and_then(|()| fs::write(folder.join("Cargo.toml"), manifest))
            // The versions that were tested, so that a new release of a dependency cannot fail this.
            .and_then(|()| fs::copy(process::root().join("Cargo.lock"), folder.join("Cargo.lock")))
            .map_err(about(folder))?;
        Ok(Self(folder.into()))
    }

    pub fn graph(&self) -> Result<Graph, String> {
        Graph::of(self.cargo()?.args(["tree", "--quiet", "--workspace"]))
    }

    /// Builds it, and checks that it memoizes.
    pub fn run(&self) -> Result<(), String> {
        let mut cargo = self.cargo()?;
        match process::output(process::without_cache_settings(cargo.args(["run", "--quiet"])))? {
            output if output == EXPECTED => Ok(()),
            output => Err(format!("the program printed {output:?}, not {EXPECTED:?}")),
        }
    }

    fn cargo(&self) -> Result<Command, String> {
        let mut cargo = process::cargo();
        cargo.current_dir(&self.0).env("CARGO_TARGET_DIR", process::target()?);
        Ok(cargo)
    }
}
