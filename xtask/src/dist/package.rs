//! One crate's package, and what it has to hold.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::process::{self, about};

/// The workspace has one version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

const METADATA: [&str; 6] =
    ["categories", "description", "keywords", "license", "readme", "rust-version"];

pub struct Package {
    pub name: &'static str,
    unpacked: PathBuf,
}

impl Package {
    /// Packages the crates of these `names`, and unpacks each in `folder`.
    pub fn make(names: &[&'static str], folder: &Path) -> Result<Vec<Self>, String> {
        let (mut cargo, target) = (process::cargo(), process::target()?);
        // To verify or lock a package, cargo would look our names up in a registry.
        cargo.args(["package", "--quiet", "--allow-dirty", "--no-verify", "--exclude-lockfile"]);
        cargo.args(names.iter().flat_map(|name| ["-p", name])).arg("--target-dir").arg(&target);
        process::run(&mut cargo)?;

        fs::create_dir_all(folder).map_err(about(folder))?;
        let unpack = |&name: &&'static str| {
            let archive = target.join(format!("package/{name}-{VERSION}.crate"));
            process::run(Command::new("tar").arg("-xzf").arg(archive).current_dir(folder))?;
            Ok(Self { name, unpacked: folder.join(format!("{name}-{VERSION}")) })
        };
        names.iter().map(unpack).collect()
    }

    pub fn folder_name(&self) -> String {
        format!("{}-{VERSION}", self.name)
    }

    /// Checks for its metadata, the licence, and every file that some feature or doctest includes.
    pub fn check(&self) -> Result<(), String> {
        let path = self.unpacked.join("Cargo.toml");
        let manifest = fs::read_to_string(&path).map_err(about(&path))?;
        if let Some(key) = METADATA.iter().find(|key| !gives(&manifest, key)) {
            return Err(format!("the manifest of {} has no `{key}`", self.name));
        }
        let root = process::root();
        self.require(&root, "LICENSE".as_ref())?;
        self.require(&root, "README.md".as_ref())?;
        if self.name == "cachekit" {
            self.require(&root, "docs".as_ref())?;
            self.require(&root, "src".as_ref())
        } else {
            self.require(&root.join(self.name), "src".as_ref())
        }
    }

    /// Checks that the file or folder at `path` is here as it is under `source`.
    fn require(&self, source: &Path, path: &Path) -> Result<(), String> {
        let original = source.join(path);
        if original.is_dir() {
            for entry in fs::read_dir(&original).map_err(about(&original))? {
                let name = entry.map_err(about(&original))?.file_name();
                // Cargo leaves hidden files out, such as an editor's.
                if !name.as_encoded_bytes().starts_with(b".") {
                    self.require(source, &path.join(name))?;
                }
            }
            return Ok(());
        }
        let expected = fs::read(&original).map_err(about(&original))?;
        if !fs::read(self.unpacked.join(path)).is_ok_and(|packaged| packaged == expected) {
            return Err(format!(
                "the package {} has no true copy of {}",
                self.name,
                original.display()
            ));
        }
        if path.extension().is_some_and(|extension| extension == "rs") {
            for included in included_by(&String::from_utf8_lossy(&expected)) {
                self.require(source, &path.with_file_name(included))?;
            }
        }
        Ok(())
    }
}

fn included_by(code: &str) -> impl Iterator<Item = &str> {
    code.split("include_str!(\"").skip(1).filter_map(|rest| Some(rest.split_once('"')?.0))
}

/// Cargo writes `readme = false` for a package that has none.
fn gives(manifest: &str, key: &str) -> bool {
    let mut entries = manifest.lines().filter_map(|line| line.split_once(" = "));
    entries.any(|(name, value)| name == key && value != "false")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_changed_or_included_file_is_named() {
        let [source, unpacked] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let package = Package { name: "a", unpacked: unpacked.path().into() };
        let save = |folder: &Path, text| {
            fs::create_dir_all(folder.join("src/scripts")).unwrap();
            fs::write(folder.join("src/scripts/lease.lua"), text).unwrap();
            package.require(source.path(), "src".as_ref())
        };
        assert!(save(source.path(), "new").unwrap_err().ends_with("lease.lua"));
        assert!(save(unpacked.path(), "old").unwrap_err().ends_with("lease.lua"));
        assert_eq!(save(unpacked.path(), "new"), Ok(()));

        fs::write(source.path().join("page.md"), "").unwrap();
        for folder in [&source, &unpacked] {
            fs::write(folder.path().join("src/lib.rs"), r#"#![doc = include_str!("../page.md")]"#)
                .unwrap();
        }
        assert!(save(unpacked.path(), "new").unwrap_err().ends_with("page.md"));
    }
}
