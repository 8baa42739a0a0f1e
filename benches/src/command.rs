//! The built `cachekit` command.

use std::{env, ffi::OsString, path::PathBuf, process::Command};

/// Into the benchmark's own target folder, which has many of its dependencies already.
pub fn build() -> PathBuf {
    let benchmark = env::current_exe().expect("the program has a path");
    let target = benchmark.ancestors().nth(2).expect("it is in a profile's folder");
    let built = Command::new(env::var_os("CARGO").unwrap_or(OsString::from("cargo")))
        .current_dir(crate::checkout())
        .args(["build", "--release", "--locked", "-p", "cachekit-cli", "--no-default-features"])
        .arg("--target-dir")
        .arg(target)
        .status();
    assert!(built.is_ok_and(|status| status.success()), "the command was not built");
    target.join("release/cachekit")
}
