//! Packaging the crates, and using them as a stranger would.

mod package;
mod program;

use std::{fs, path::Path, process::Command};

use self::{package::Package, program::Program};
use crate::process::{self, about};

/// The facade comes first. It and `cachekit-macros` share their names with unrelated crates.
const LIBRARIES: [&str; 4] =
    ["cachekit", "cachekit-backends", "cachekit-macros", "cachekit-runtime"];
const COMMAND: &str = "cachekit-cli";

/// Takes the files as they are now, committed or not.
pub fn check() -> Result<(), String> {
    // A new folder each time: packaged files have a fixed date, so cargo would miss a change.
    let scratch = tempfile::Builder::new().prefix("cachekit-dist-").tempdir();
    let scratch = scratch.map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    let folder = scratch.path().canonicalize().map_err(about(scratch.path()))?;
    from_packages(&folder.join("packaged"))?;
    from_git(&folder)?;
    eprintln!("xtask: the packages are in {}", process::target()?.join("package").display());
    Ok(())
}

fn from_packages(folder: &Path) -> Result<(), String> {
    let packages = Package::make(&[&LIBRARIES[..], &[COMMAND]].concat(), folder)?;
    packages.iter().try_for_each(Package::check)?;

    eprintln!("xtask: building a program from the packages");
    // A package names the others by version alone, which would mean a registry's.
    let mut rest = String::from("[patch.crates-io]\n");
    for package in packages.iter().filter(|package| package.name != COMMAND) {
        rest += &format!("{} = {{ path = \"{}\" }}\n", package.name, package.folder_name());
    }
    // The command is resolved with it, but not built: that would build every store once more.
    rest += &format!("\n[workspace]\nmembers = [\"{COMMAND}-{}\"]\n", package::VERSION);
    let program = Program::write(folder, &format!("version = \"={}\"", package::VERSION), &rest)?;
    program.graph()?.require_from(&LIBRARIES, &folder.to_string_lossy())?;
    program.run()
}

fn from_git(folder: &Path) -> Result<(), String> {
    eprintln!("xtask: building a program from a git URL");
    let repository = folder.join("repository");
    fs::create_dir(&repository).map_err(about(&repository))?;
    let commit = ["commit", "--quiet", "--no-gpg-sign", "--no-verify", "--message=Snapshot"];
    process::run(git(&repository).args(["init", "--quiet"]))?;
    for step in [&["add", "--all"][..], &commit] {
        process::run(git(&repository).env("GIT_WORK_TREE", process::root()).args(step))?;
    }

    let url = format!("file://{}", repository.display());
    let program =
        Program::write(&folder.join("cloned"), &format!("git = {url:?}"), "[workspace]\n")?;
    program.graph()?.require_from(&LIBRARIES, "file://")?;
    program.run()
}

/// Git on `repository` alone, even when a hook of the checkout has started this.
fn git(repository: &Path) -> Command {
    let mut git = Command::new("git");
    git.env("GIT_DIR", repository.join(".git"))
        .env_remove("GIT_INDEX_FILE")
        .env_remove("GIT_WORK_TREE");
    git.args(["-c", "user.name=xtask", "-c", "user.email=xtask@example.invalid"]);
    git.current_dir(process::root());
    git
}
