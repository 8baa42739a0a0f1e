//! The clean build of a program with one memoized function, beside `cached`.

use std::{env, fs, path::Path, process::Command, time::Instant};

use crate::{
    report::{Table, count, time},
    rounds::nanos_each,
};

const OURS: &str = "#[cachekit::cache(ttl = 60)]";
const THEIRS: &str = "#[cached::macros::cached(ttl_secs = 60)]";

pub fn run() {
    let checkout = crate::checkout();
    let path = format!("path = {:?}", checkout.to_str().expect("the path is UTF-8"));
    let table = Table::new("A clean build", ["Dependency", "Crates", "Time"]);
    for (name, dependency, attribute) in [
        (
            "cachekit, default features off",
            format!("cachekit = {{ {path}, default-features = false }}"),
            OURS,
        ),
        ("`cached`", r#"cached = "4.1""#.into(), THEIRS),
        ("cachekit with Redis, TLS and `secure`", format!("cachekit = {{ {path} }}"), OURS),
        (
            "`cached` with `redis_tokio`",
            r#"cached = { version = "4.1", features = ["redis_tokio"] }"#.into(),
            THEIRS,
        ),
    ] {
        let folder = tempfile::tempdir().expect("a folder can be made");
        write_program(folder.path(), &dependency, attribute);
        cargo(folder.path(), "fetch");
        let start = Instant::now();
        let log = cargo(folder.path(), "build");
        let nanos = nanos_each(start, 1);
        let compiled = log.lines().filter(|line| line.trim_start().starts_with("Compiling "));
        let crates = compiled.filter(|line| !line.contains(" program v")).count();
        assert!(crates > 0, "the build was not clean:\n{log}");
        table.row([name, &count(crates), &time(nanos)]);
    }
}

/// It starts from the benchmark's lock file, so that runs build the same versions.
fn write_program(folder: &Path, dependency: &str, attribute: &str) {
    let manifest = format!(
        "[workspace]\n[package]\nname = \"program\"\nedition = \"2024\"\n\
         [[bin]]\nname = \"program\"\npath = \"main.rs\"\n[dependencies]\n{dependency}\n"
    );
    let main =
        format!("{attribute}\nfn double(n: u64) -> u64 {{ 2 * n }}\nfn main() {{ double(1); }}");
    let lock = include_str!("../Cargo.lock");
    for (file, text) in [("Cargo.toml", &*manifest), ("main.rs", &main), ("Cargo.lock", lock)] {
        fs::write(folder.join(file), text).expect("the folder takes files");
    }
}

/// Returns its log. Neither a shared target directory nor a compiler cache may help it.
fn cargo(folder: &Path, task: &str) -> String {
    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args([task, "--color=never"])
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", folder.join("target"))
        .env("CARGO_BUILD_BUILD_DIR", folder.join("target"))
        .env("CARGO_TERM_QUIET", "false")
        .env("RUSTC_WRAPPER", "")
        .output()
        .expect("cargo starts");
    let log = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "`cargo {task}` failed:\n{log}");
    log
}
